"""Forms that other programs write."""

import math
from fractions import Fraction

import pytest

import ldjt

HEAD = "type P; guaranteed P p[400]; random Boolean A(P); random Boolean Q;"
PANEL = ldjt.loads(
    "type Person; guaranteed Person p[4]; random Boolean Test(Person, Timestep);"
    "Test(X, t) ~ Bernoulli(0.3);"
)


def log_z(tmp_path, text):
    (path := tmp_path / "tests.csv").write_text(text)
    return ldjt.run(PANEL, path).log_z


def test_a_constraint_that_excludes_hundreds_one_by_one():
    others = " & ".join(f"X != p{k}" for k in range(3, 401))
    model = ldjt.loads(f"{HEAD} parfactor P X : {others}. MultiArrayPotential[[1,2,3,4]](Q, A(X));")
    assert ldjt.run(model, (), "Q", exact=True)[0].fractions[0] == Fraction(9, 9 + 49)
    assert ldjt.loads(ldjt.dumps(model)) == model


def test_a_chain_past_the_limit_is_refused():
    with pytest.raises(ldjt.TooLargeError, match="more parts than the limit"):
        ldjt.loads(f"{HEAD} factor Potential({' | '.join(['Q'] * 11000)});")


def test_a_parfactor_without_logical_variables_and_a_computed_parameter():
    model = ldjt.loads(f"{HEAD} param a = 1 - 3/4; parfactor . MultiArrayPotential[[a, 1]](Q);")
    assert ldjt.run(model, (), "Q")[0][True] == pytest.approx(0.2)


def test_blogs_conditional_statement_is_refused_by_name():
    with pytest.raises(ldjt.ModelError, match="`if … then ~ …` is not supported"):
        ldjt.loads(f"{HEAD} A(x) if Q then ~ Bernoulli[0.3] else ~ Bernoulli[0.2];")


def test_square_brackets_group_in_markov_logic():
    model = ldjt.loads("p = {A, B}\nS(p)\nR\n[exist x S(x)] ^ [R v !R].", "mln")
    assert ldjt.run(model).log_z == pytest.approx(math.log(6))


@pytest.mark.parametrize(
    "text",
    [
        '"time" "person" "test"\n"1" 0 "p1" TRUE\n"2" 1 "p2" FALSE\n',
        '"time","person","test"\n"1",0,"p1",TRUE\n"2",1,"p2",FALSE\n',
        "| time | person | test |\n|---:|:---|---|\n| 0 | p1 | 1 |\n| 1 | p2 | 0 |\n",
        " time | person | test\n------+--------+-----\n    0 | p1     | t\n    1 | p2     | f\n",
    ],
    ids=["R", "R with commas", "Markdown", "psql"],
)
def test_printed_tables(tmp_path, text):
    assert log_z(tmp_path, text) == pytest.approx(math.log(0.3 * 0.7))


def test_counts_and_individuals_share_a_table_but_no_row(tmp_path):
    found = log_z(tmp_path, "time,person,test,#Test\n0,p1,yes,\n0,,,2\n")
    assert found == pytest.approx(math.log(0.3 * 3 * 0.3 * 0.7**2))
    with pytest.raises(ldjt.EvidenceError, match=r":2: column 'person' is filled.*'#Test'"):
        log_z(tmp_path, "time,person,test,#Test\n0,p1,yes,2\n")


def test_a_likelihood_that_would_round_to_zero_is_refused(tmp_path):
    with pytest.raises(ldjt.EvidenceError, match=r":2: '1e-400'.*too small"):
        log_z(tmp_path, "time,person,Test~true,Test~false\n0,p1,1e-400,1\n")


def test_evidence_without_a_last_step_is_refused():
    with pytest.raises(ldjt.EvidenceError, match="has no last step: bound t"):
        ldjt.run(PANEL, "obs Timestep t : t > @3. Test(p1, t);")
