"""Small .nl files for tests, from expressions in prefix order such as "o2 v0 n3"."""

import struct

import tabcpso_jax as tabc

FREE = "3"


def records(objective, constraints, bounds, sense, start, defined):
    """Each is a letter, a string of kinds as `struct` has them, and the fields."""

    def tree(text):
        for word in text.split():
            letter, rest = (word[0], word[1:]) if word[0].isalpha() else ("", word)
            yield (letter, "d", float(rest)) if letter == "n" else (letter, "h" if letter == "s" else "i", int(rest))

    def limit(text):
        kind, *values = text.split()
        return kind, "d" * len(values), *map(float, values)

    found = [("b", ""), *map(limit, bounds), ("r", ""), *(limit(sides) for _, sides in constraints)]
    for i, text in enumerate(defined, len(bounds)):
        found += [("V", "iii", i, 1, 0), ("", "id", 0, 2.0), *tree(text)]
    for i, (text, _) in enumerate(constraints):
        found += [("C", "i", i), *tree(text)]
    found += [("O", "ii", 0, sense), *tree(objective)] if objective else []
    return [*found, ("x", "i", len(start)), *(("", "id", *pair) for pair in enumerate(start))]


def content(objective, constraints=(), bounds=(FREE, FREE), sense=0, start=(), defined=(), order=None, **lines):
    """Text, or binary in this `order` of bytes. Each defined variable is 2 v0 plus its expression."""
    header = {
        "first": f"{'b' if order else 'g'}3 1 1 0",
        "sizes": f"{len(bounds)} {len(constraints)} {int(bool(objective))} 0 0",
        "kinds": "0 0",
        "network": "0 0",
        "nonlinear": f"{len(bounds)} {len(bounds)} {len(bounds)}",
        "functions": f"0 0 {2 if order == '>' else 1} 1",
        "discrete": "0 0 0 0 0",
        "entries": "0 0",
        "names": "0 0",
        "common": f"{len(defined)} 0 0 0 0",
    }
    text = "".join(f"{line}\t# {name}\n" for name, line in (header | lines).items()).encode()
    parts = []
    for letter, kinds, *fields in records(objective, constraints, bounds, sense, start, defined):
        plain = (letter + " " * letter.isdigit() + " ".join(map(repr, fields)) + "\n").encode()
        parts.append(letter.encode() + struct.pack(order + kinds, *fields) if order else plain)
    return text + b"".join(parts)


def read(folder, data, **options):
    (path := folder / "model.nl").write_bytes(data)
    return tabc.read_nl(path, **options)
