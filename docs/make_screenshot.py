"""Draws docs/screen.png from a real `recovery demo`, caught in mid-install.

Run from the top of the checkout: python -m docs.make_screenshot
Needs Pillow and the DejaVu fonts (Debian: fonts-dejavu-core).
"""

import re
from pathlib import Path

import pyte
from PIL import Image, ImageDraw, ImageFont

from tests.support.terminal import Terminal

CELL_WIDTH, CELL_HEIGHT, FONT_SIZE, BORDER = 12, 25, 20, 14
FOREGROUND, BACKGROUND = "#dcdfe4", "#15181d"


def colour(name: str, default: str) -> str:
    if name == "default":
        return default
    return f"#{name}" if re.fullmatch("[0-9a-f]{6}", name) else name.removeprefix("bright")


def draw(screen: pyte.Screen) -> Image.Image:
    size = screen.columns * CELL_WIDTH + 2 * BORDER, screen.lines * CELL_HEIGHT + 2 * BORDER
    image = Image.new("RGB", size, BACKGROUND)
    pen = ImageDraw.Draw(image)
    fonts = [ImageFont.truetype(f"DejaVuSansMono{face}.ttf", FONT_SIZE) for face in ("", "-Bold")]
    for row in range(screen.lines):
        for column in range(screen.columns):
            cell = screen.buffer[row][column]
            ink, paper = colour(cell.fg, FOREGROUND), colour(cell.bg, BACKGROUND)
            if cell.reverse:
                ink, paper = paper, ink
            x, y = BORDER + column * CELL_WIDTH, BORDER + row * CELL_HEIGHT
            right, bottom = x + CELL_WIDTH - 1, y + CELL_HEIGHT - 1
            pen.rectangle((x, y, right, bottom), paper)
            if cell.data == "▆":  # terminals draw blocks themselves, with no seams
                pen.rectangle((x, y + CELL_HEIGHT // 4, right, bottom), ink)
            else:
                pen.text((x, y), cell.data, ink, fonts[cell.bold])
    return image


def main() -> None:
    with Terminal("recovery", "demo", rows=17) as terminal:
        terminal.wait_until(lambda: re.search(r"Installing.*\n.* (7[6-9]|[89]\d)%", terminal.text))
        draw(terminal.screen).quantize().save(Path(__file__).with_name("screen.png"))
        terminal.finish()


if __name__ == "__main__":
    main()
