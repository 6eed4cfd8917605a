"""Test the tests: make small seeded breaks across the package, and list those that no test notices.

`python -m tests.breaks FOLDER [SEED [COUNT]]` copies the checkout to FOLDER, with every break in place but switched off.
One run of the tests finds which of them reach each break. Then each break is switched on in a process of its own.
"""

import ast
import copy
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

SECONDS = 20
"""The tests that reach a break are run for about so long. So the share that is caught is a lower bound."""

WORKERS = 2

SWITCH = """
import builtins as _builtins, os as _os

def _is_broken(number, _seen=set()):
    reached = (number, _os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0])
    if "BREAK" not in _os.environ and reached not in _seen:
        _seen.add(reached)
        with open({log!r}, "a") as log:
            log.write("%d %s\\n" % reached)
    return _os.environ.get("BREAK") == str(number)

_builtins._is_broken = _is_broken
"""

PAIRS = [
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Eq, ast.NotEq),
    (ast.Lt, ast.Gt),
    (ast.LtE, ast.GtE),
    (ast.In, ast.NotIn),
    ("min", "max"),
    ("minimum", "maximum"),
    ("any", "all"),
]
OPPOSITE = dict(PAIRS) | {second: first for first, second in PAIRS}


def broken(node):
    """Give an expression with one slip in it, or None if it is of no kind that is broken."""
    match node:
        case ast.UnaryOp(op=ast.Not() | ast.USub() | ast.Invert()):
            return node.operand
        case ast.Constant(value=bool()):
            return ast.Constant(not node.value)
        case ast.Constant(value=int() | float()):
            return ast.Constant(node.value + 1)
        case ast.BinOp(op=op) | ast.BoolOp(op=op) if type(op) in OPPOSITE:
            other = copy.copy(node)
            other.op = OPPOSITE[type(op)]()
            return other
        case ast.Compare(ops=[op]) if type(op) in OPPOSITE:
            return ast.Compare(node.left, [OPPOSITE[type(op)]()], node.comparators)
        case ast.Call(func=ast.Attribute(attr=name)) if name in OPPOSITE:
            return ast.Call(ast.Attribute(node.func.value, OPPOSITE[name]), node.args, node.keywords)
    return None


def places(node, is_in_a_body=False):
    """Yield the expressions that can be broken in the bodies of functions."""
    if is_in_a_body and broken(node) is not None:
        yield node
    if isinstance(node, ast.FunctionDef):
        for statement in node.body:
            yield from places(statement, True)
    elif not isinstance(node, ast.pattern | ast.AnnAssign | ast.JoinedStr):
        for child in ast.iter_child_nodes(node):
            yield from places(child, is_in_a_body)


def plant(folder, seed, count):
    """Put the breaks into the copy, each behind its switch, and describe them."""
    files = [file for file in sorted((folder / "xrake").rglob("*.py")) if "kernels" not in file.parts]
    trees = {file: ast.parse(file.read_text("utf-8")) for file in files}
    everywhere = [(file, node) for file, tree in trees.items() for node in places(tree)]
    chosen = random.Random(seed).sample(everywhere, count)
    numbers = {node: number for number, (_, node) in enumerate(chosen)}
    described = [
        f"{file.relative_to(folder)}:{node.lineno}: {ast.unparse(node)[:90]} -> {ast.unparse(broken(node))[:90]}"
        for file, node in chosen
    ]

    class Plant(ast.NodeTransformer):
        def visit(self, node):
            self.generic_visit(node)
            if node not in numbers:
                return node
            return ast.IfExp(ast.parse(f"_is_broken({numbers[node]})", mode="eval").body, broken(node), node)

    for file in {file for file, _ in chosen}:
        file.write_text(ast.unparse(Plant().visit(trees[file])), "utf-8")
    with open(folder / "xrake/_version.py", "a") as version:
        version.write(SWITCH.format(log=str(folder / "reached.log")))
    return described


def pytest_runtest_logreport(report):
    """As a plugin, keep the time of each test in the run with no break."""
    if "PYTEST_XDIST_WORKER" not in os.environ and "BREAK" not in os.environ and report.when == "call":
        with open("times.log", "a") as log:
            log.write(json.dumps([report.nodeid, report.duration if report.passed else None]) + "\n")


def pytest_runtestloop(session):
    """As a plugin, fork once for each break from a process that has collected the tests."""
    if "BREAK" not in os.environ:
        return None
    from _pytest.runner import runtestprotocol

    items = {item.nodeid: item for item in session.items}
    for number, tests in json.loads(Path(f"work{os.environ['WORKER']}.json").read_text()):
        if os.fork() == 0:
            os.environ["BREAK"] = str(number)
            signal.alarm(3 * SECONDS)
            for test in filter(None, map(items.get, tests)):
                if any(report.failed for report in runtestprotocol(test, log=False)):
                    os._exit(1)
            os._exit(0)
        with open("verdicts.log", "a") as log:
            log.write(f"{number} {'caught' if os.wait()[1] else 'survived'}\n")
    return True


def tests_to_run(folder):
    """For each break, some of the tests that reach it: the quickest of each function first."""
    times = dict(map(json.loads, (folder / "times.log").read_text().splitlines()))
    reaching = defaultdict(set)
    for line in (folder / "reached.log").read_text().splitlines():
        number, _, test = line.partition(" ")
        if times.get(test) is not None:
            reaching[int(number)].add(test)
    for number, tests in sorted(reaching.items()):
        turns, ranked = defaultdict(int), []
        for test in sorted(tests, key=times.get):
            function = test.partition("[")[0]
            turns[function] += 1
            ranked.append((turns[function] * times[test], test))
        spent, kept = 0, []
        for _, test in sorted(ranked):
            if spent < SECONDS:
                spent += times[test]
                kept.append(test)
        yield number, kept


def main(folder, seed=0, count=120):
    root, folder = Path(__file__).parents[1], Path(folder).resolve()
    shutil.copytree(
        root, folder, ignore=shutil.ignore_patterns(".git", ".venv*", ".*_cache", "build", "_build")
    )
    described = plant(folder, int(seed), int(count))
    (folder / "breaks.json").write_text(json.dumps(described))
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "tests.breaks"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    subprocess.run([*pytest, "-n", str(WORKERS)], cwd=folder, env=environment, check=False)

    work, workers = list(tests_to_run(folder)), []
    for worker in range(WORKERS):
        (folder / f"work{worker}.json").write_text(json.dumps(work[worker::WORKERS]))
        switched = environment | {"BREAK": "", "WORKER": str(worker)}
        workers.append(subprocess.Popen(pytest, cwd=folder, env=switched, stdout=subprocess.DEVNULL))
    for process in workers:
        process.wait()

    verdicts = dict(line.split() for line in (folder / "verdicts.log").read_text().splitlines())
    for number, words in enumerate(described):
        if verdicts.get(str(number)) != "caught":
            print(number, verdicts.get(str(number), "not reached"), words)
    print(f"{list(verdicts.values()).count('caught')} of {count} were caught.")


if __name__ == "__main__":
    main(*sys.argv[1:])
