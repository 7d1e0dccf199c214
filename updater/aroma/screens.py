"""AROMA's screens that ask something. Each writes its answers to a file in /tmp/aroma."""

from edify.numbers import leading_int
from edify.registry import Arity, Registry
from edify.text import to_bytes
from edify.values import FALSE, Value
from updater.aroma.choices import Item, plain
from updater.aroma.state import FOLDER, Wizard, WizardCall, variable_path

FUNCTIONS: Registry[Wizard] = Registry()

_HEAD = 4  # title, text, icon and file come before the items
_THREE_EACH = Arity.at_least(_HEAD + 3, step=3)
_GROUP, _HIDDEN = 2, 3  # in place of an item's default


@FUNCTIONS.function("checkbox", "checkbox(title, text, icon, file, item...)", _THREE_EACH)
@FUNCTIONS.function("selectbox", "selectbox(title, text, icon, file, item...)", _THREE_EACH)
def numbered_items(call: WizardCall) -> Value:
    texts, boxes, options = _texts(call), [], []
    group = number = 0
    for title, text in zip(texts[_HEAD::3], texts[_HEAD + 2 :: 3], strict=True):
        default = leading_int(to_bytes(text))
        if default == _GROUP:
            group, number = group + 1, 0
        elif default != _HIDDEN:
            number += 1
            if call.name == "checkbox":
                boxes.append(Item(title, texts[3], f"item.{group}.{number}", "1", bool(default)))
            else:
                key = f"selected.{group}"
                options.append(Item(title, texts[3], key, str(number), bool(default)))
    return _answer(call, texts, boxes, options)


@FUNCTIONS.function("form", "form(title, text, icon, file, item...)", Arity.at_least(8, step=4))
def form(call: WizardCall) -> Value:
    texts, group, boxes, options = _texts(call), "root", [], []
    for name, title, kind in zip(texts[4::4], texts[5::4], texts[7::4], strict=True):
        if kind == "group":
            group = name
        elif kind in ("select", "select.selected"):
            options.append(Item(title, texts[3], group, name, kind != "select"))
        elif kind != "hide":
            boxes.append(Item(title, texts[3], name, "1", kind == "check.checked"))
    return _answer(call, texts, boxes, options)


@FUNCTIONS.function("menubox", "menubox(title, text, icon, file, item...)", _THREE_EACH)
def menubox(call: WizardCall) -> Value:
    texts = _texts(call)
    titles = enumerate(filter(None, texts[_HEAD::3]), 1)
    items = [Item(title, texts[3], "selected", str(number)) for number, title in titles]
    picked = [call.context.choices.fork(items)] if items else []
    _note(call.context, texts[0], items, picked)
    call.context.write(f"{FOLDER}/{texts[3]}", _lines(picked, []))
    return FALSE


@FUNCTIONS.function("confirm", "confirm(title, text, ...)", Arity.of(2, 3, 4, 5))
def confirm(call: WizardCall) -> Value:
    title = _texts(call)[0]
    answers = [Item(f"{title}={word}", "", "", word) for word in ("yes", "no")]
    answer = call.context.choices.fork(answers)
    _note(call.context, title, answers, [answer])
    return to_bytes(answer.value)


@FUNCTIONS.function(
    "checkviewbox", "checkviewbox(title, text, icon, label, ...)", Arity.of(4, 5, 6)
)
def checkviewbox(call: WizardCall) -> Value:
    title, _, _, label, *rest = _texts(call)
    box = Item(label, "", "", "1", bool(rest and leading_int(to_bytes(rest[0]))))
    answer = b"1" if call.context.choices.is_ticked(box) else FALSE
    _note(call.context, title, [box], [box] if answer else [])
    for name in rest[1:]:
        call.context.write(variable_path(name), answer)
    return answer


def _texts(call: WizardCall) -> list[str]:
    return list(map(call.context.translated, call.texts()))


def _answer(call: WizardCall, texts: list[str], boxes: list[Item], options: list[Item]) -> Value:
    """Any number of `boxes` can be ticked, and one of the `options` with the same key."""
    wizard, groups = call.context, dict[str, list[Item]]()
    for option in options:
        groups.setdefault(option.key, []).append(option)
    on = [box for box in boxes if wizard.choices.is_ticked(box)]
    off = [box for box in boxes if not wizard.choices.is_ticked(box)]
    on += filter(None, map(wizard.choices.selected, groups.values()))
    _note(wizard, texts[0], boxes + options, on)
    wizard.write(f"{FOLDER}/{texts[3]}", _lines(on, off))
    return FALSE


def _lines(on: list[Item], off: list[Item]) -> bytes:
    lines = [f"{item.key}={item.value}\n" for item in on] + [f"{item.key}=0\n" for item in off]
    return to_bytes("".join(lines))


def _note(wizard: Wizard, title: str, items: list[Item], on: list[Item]) -> None:
    wizard.context.status.debug(f"AROMA: {plain(title)}")
    chosen = set(on)
    for item in items:
        name = f" ({item.file}:{item.key}={item.value})" if item.file else ""
        wizard.context.status.debug(
            f"  [{'x' if item in chosen else ' '}] {plain(item.title)}{name}"
        )
    wizard.taken += [plain(item.title) for item in on]
