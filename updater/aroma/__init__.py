"""AROMA, a touch installer that asks its questions and then runs an ordinary updater.

Its aroma-config is edify with functions of its own. We evaluate it with nobody at the screen:
choices.py answers each question, screens.py writes the answers to /tmp/aroma as AROMA does,
tools.py has the other functions, and wizard.py repeats the config until it reaches `install`.
"""
