"""What a release promises: its names and signatures, and that its files stay readable.

Running this file writes the fixtures anew, which only a release that may break them should do.
"""

import inspect
import math
from pathlib import Path

from pytest import approx  # noqa: PT013

import ldjt

FIXTURES = Path(__file__).parent / "release-0.1"


def signature(function):
    """Without annotations, which may be reworded."""
    try:
        found = inspect.signature(function)
    except (TypeError, ValueError):
        return ""
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(inspect.Signature(bare))


def surface():
    for name in ldjt.__all__:
        thing = getattr(ldjt, name)
        yield name
        module = getattr(thing, "__module__", "")
        # Results are made by the package alone.
        is_result = inspect.isclass(thing) and module.startswith("ldjt.api") and name != "Engine"
        if (inspect.isclass(thing) or inspect.isfunction(thing)) and not is_result:
            yield name + signature(thing)
        if inspect.isclass(thing) and module.startswith("ldjt.api"):
            for member in (each for each in vars(thing) if not each.startswith("_")):
                value = getattr(thing, member)
                yield f"{name}.{member}{signature(value) if inspect.isroutine(value) else ''}"


def test_no_public_name_or_signature_is_lost():
    assert set((FIXTURES / "public.txt").read_text().splitlines()) - set(surface()) == set()


def test_the_checkpoint_and_model_still_load():
    engine = ldjt.Engine.load(FIXTURES / "umbrella.ldjt", FIXTURES / "umbrella.blog")
    engine.observe("Umbrella(ann, @1) = true")
    assert (engine.lag, engine.log_z) == (1, approx(math.log(0.3515)))
    assert engine.ask("Rain(@0)")[True] == approx(621 / 703)


if __name__ == "__main__":
    (FIXTURES / "public.txt").write_text("".join(f"{line}\n" for line in sorted(set(surface()))))
    first = ldjt.Engine(FIXTURES / "umbrella.blog", "Umbrella(ann, @0) = true", lag=1)
    first.advance()
    first.save(FIXTURES / "umbrella.ldjt")
