import json
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import ldjt

HEADER = "time,umbrella,Rain~true\n"
FOLLOW = "run m.blog --follow --checkpoint state --json"
_random = random.Random(0)
# Each step has two rows, and one is a likelihood, which would show if it were counted twice.
SEEN = {t: (_random.randrange(2), _random.randrange(2, 9)) for t in range(40) if t not in (4, 5)}
ROWS = [row for t, (u, w) in SEEN.items() for row in (f"{t},,{w}\n", f"{t},{u},\n")]


def filtered(steps):
    """log Z and P(Rain) at each step, by the forward algorithm."""
    found, belief = {}, np.array([0.5, 0.5])
    for t in range(steps):
        belief = belief @ [[0.7, 0.3], [0.3, 0.7]]
        if t in SEEN:
            belief = belief * ([0.1, 0.8], [0.9, 0.2])[SEEN[t][0]] * [SEEN[t][1], 1]
        found[t] = approx((np.log(belief.sum()), belief[0] / belief.sum()))
    return found


def answered(objects):
    return {o["now"]: (o["log_z"], o["answers"][0]["probabilities"][0]) for o in objects}


def feed(command, rows, line=FOLLOW, *more):
    Path("in.csv").write_text(HEADER + "".join(rows))
    return command(line, *more)


def test_follow_answers_every_step_as_a_batch_run_does(command):
    queries = ("--query", "Timestep t. Rain(t - 2)", "--query", "Timestep t. Rain(t + 1)")
    objects = feed(command, ROWS[:16], "run m.blog --follow --json", *queries).objects
    assert answered(objects) == filtered(10)
    (batch,) = command("run m.blog --evidence in.csv --json", *queries).objects
    online, whole = (
        {(a["query"], a["asked_at"]): a["probabilities"][0] for o in each for a in o["answers"]}
        for each in (objects, [batch])
    )
    assert online == approx(whole)


@pytest.mark.parametrize("restart", ["beginning", "remainder", "overlap"])
def test_a_restart_within_a_step_or_a_gap(command, restart):
    for cut in (1, 4, 7, 8):
        Path("state").unlink(missing_ok=True)
        before = feed(command, ROWS[:cut]).objects
        start = {"beginning": 0, "remainder": cut, "overlap": max(0, cut // 2 * 2 - 4)}[restart]
        assert answered(before + feed(command, ROWS[start:10]).objects) == filtered(7)
        assert answered(feed(command, ROWS[:12]).objects).popitem() == filtered(8).popitem()


@pytest.mark.parametrize(
    ("row", "changed", "words"),
    [
        (2, "1,,0.5\n", "<stdin>:4: the evidence on Rain at step 1 differs from what was taken"),
        (6, "3,,0.5\n", "<stdin>:8: this likelihood of Rain differs"),
        (7, f"3,{1 - SEEN[3][0]},\n", "contradicts"),
    ],
)
def test_other_evidence_for_a_step_taken_is_refused(command, row, changed, words):
    feed(command, ROWS[:8])
    saved = Path("state").read_bytes()
    status, _, err = feed(command, [*ROWS[:row], changed, *ROWS[row + 1 : 12]])
    assert (status, words in err, Path("state").read_bytes()) == (2, True, saved), err


def test_history_and_the_models_own_evidence_count_once(command):
    with Path("m.blog").open("a") as file:
        file.write(f"obs Rain(@0) ~ [{SEEN[0][1]}, 1];")
    Path("history.csv").write_text(HEADER + "".join(ROWS[1:5]))
    for rows in (ROWS[5:8], ROWS[5:12], ROWS[12:16]):
        found = answered(feed(command, rows, f"{FOLLOW} --evidence history.csv").objects)
        assert found == {t: filtered(10)[t] for t in found}
    assert list(found) == [8, 9]


def test_a_timestamp_is_not_taken_for_a_step(command):
    assert "--start sets" in feed(command, ["1767225600,1,\n"]).err


def test_newcomers_and_inputs_across_a_restart(command):
    Path("m.blog").write_text(
        "type P; input Real Risk(Timestep); random Boolean A(P, Timestep);"
        "A(X, t) ~ Bernoulli(Risk(t)); query Timestep t, P X. A(X, t);"
    )
    rows = ["t,P,A,risk\n", "0,ann,1,0.25\n", "1,bob,0,0.5\n", "2,cem,1,0.125\n"]
    for count in (3, 4):
        Path("in.csv").write_text("".join(rows[:count]))
        out = command(FOLLOW).objects[-1]
    assert out["log_z"] == approx(np.log(0.25 * 0.5 * 0.125))
    assert {a["group"]: a["probabilities"][0] for a in out["answers"]}["cem"] == 1


def test_counts_across_a_restart(command):
    Path("m.blog").write_text("type Q; guaranteed Q q[3]; random Boolean B(Q, Timestep);")
    for rows in ("0,1\n1,3\n", "0,1\n1,3\n2,2\n"):
        Path("in.csv").write_text("t,#B\n" + rows)
        out = command(FOLLOW).objects[-1]
    assert out["log_z"] == approx(np.log(3 * 1 * 3))
    Path("in.csv").write_text("t,#B\n0,2\n")
    assert "differs from what was taken" in command(FOLLOW).err


def test_static_columns_may_repeat(command):
    with Path("m.blog").open("a") as file:
        file.write("random Boolean Wet; Wet ~ Bernoulli(0.25);")
    Path("in.csv").write_text("time,umbrella,wet\n0,1,1\n1,1,1\n")
    objects = command("run m.blog --follow --json").objects
    assert objects[-1]["log_z"] == approx(np.log(0.3515 * 0.25))


def test_a_checkpoint_alone_takes_new_or_grown_files(command):
    line = "run m.blog --evidence in.csv --checkpoint state --json"
    for rows in (ROWS[:4], ROWS[4:9], ROWS[:16], ROWS[:16]):
        (out,) = feed(command, rows, line).objects
    expected = filtered(10)
    assert [(out["log_z"], out["answers"][-1]["probabilities"][0])] == [expected[9]]
    assert [a["probabilities"][0] for a in out["answers"]] == approx(
        [each.expected[1] for each in expected.values()]
    )
    assert command(f"{line} --now 12").objects[0]["now"] == 12
    assert ldjt.Engine.load("state", "m.blog").now == 9
    assert "exact=False" in command(f"{line} --exact").err
    assert "another model" in command(f"{line} --set stay=0.6").err


def test_dates_go_on_from_the_checkpoint(command):
    line = "run m.blog --every month --checkpoint state --json"
    for month, flag in ((1, "--evidence in.csv"), (2, "--evidence in.csv"), (3, "--follow")):
        Path("in.csv").write_text(f"date,umbrella\n2026-0{month}-1{month},1\n")
        out = command(f"{line} {flag}").objects[-1]
        assert (out["now"], out["date"]) == (month - 1, f"2026-0{month}-11")


def test_the_command_goes_on_from_an_engine(command):
    Path("first.csv").write_text(HEADER + "".join(ROWS[:6]))
    with pytest.warns(UserWarning, match="that likelihood is 1"):
        ldjt.Engine("m.blog", "first.csv").save("state")
    assert "may already be in the checkpoint" in feed(command, ROWS[:8]).err
    assert answered(feed(command, ROWS[6:8]).objects) == {3: filtered(4)[3]}


def start():
    line = [sys.executable, "-m", "ldjt", *FOLLOW.split()]
    return subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def test_killed_again_and_again(command):
    chance, objects = random.Random(1), []
    for attempt in range(4):
        last = max((each["now"] for each in objects), default=-1) if attempt % 2 else -1
        with start() as process:
            # The pipe stays open, so each answer shows that it is flushed as its step completes.
            process.stdin.write(HEADER + "".join(r for r in ROWS if int(r.split(",")[0]) > last))
            process.stdin.flush()
            lines = [process.stdout.readline()]
            time.sleep(chance.random() / 50)
            process.kill()
            lines += process.stdout.readlines()
        objects += [json.loads(line) for line in lines if line.endswith("\n")]
        if objects[-1]["now"] >= 38:
            break
    objects += feed(command, ROWS).objects
    assert answered(objects) == filtered(40)
    assert all(answered([each]) == {each["now"]: filtered(40)[each["now"]]} for each in objects)
