"""Reads, each with the call that asks a store and the answer that the oracle gives."""

from tests.faults import workload

# Each is (a function of a table, the same of its sorted items), and takes a key too.
_READS = {
    "get": (lambda t, k: t.get(k), lambda items, k: dict(items).get(k)),
    "in": (lambda t, k: k in t, lambda items, k: k in dict(items)),
    "get_many": (lambda t, k: t.get_many([k]), lambda items, k: [dict(items).get(k)]),
    "len": (lambda t, k: len(t), lambda items, k: len(items)),
    "scan": (lambda t, k: [*iter(t.items())], lambda items, k: items),
    "reverse scan": (lambda t, k: [*reversed(t.items())], lambda items, k: items[::-1]),
    "last": (lambda t, k: t.last(), lambda items, k: max(items, default=None)),
    "ceiling": (
        lambda t, k: t.ceiling(k),
        lambda items, k: next((item for item in items if item[0] >= k), None),
    ),
    "count": (
        lambda t, k: t.range(k).count(),
        lambda items, k: sum(key >= k for key, _ in items),
    ),
}


def choose(rng, model, changed):
    """Some questions, about half of them on the keys that the changes `changed` wrote."""
    recent = [change[1:3] for change in changed if change[0] in ("put", "delete")]
    recent = [(name, key) for name, key in recent if name in model]
    questions = [("tables", "", None)]
    for read in _READS:
        name = rng.choice(sorted(model))
        key = rng.choice([*model[name], workload.entry(rng, name)[0]])
        if recent and rng.random() < 0.5:
            name, key = rng.choice(recent)
        questions.append((read, name, key))
    rng.shuffle(questions)
    return questions


def ask(table, question):
    read, _, key = question
    return _READS[read][0](table, key)


def answer(model, question):
    read, name, key = question
    if read == "tables":
        return sorted(model.keys() - {""})
    return _READS[read][1](sorted(model[name].items()), key)
