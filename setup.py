"""Build the Cython extensions.

Three environment variables change the build:

    LDJT_OPENMP=0   no threads
    LDJT_CLONES=0   only the vector instructions that the compiler may assume
    LDJT_CHECKED=1  bounds checks and AddressSanitizer
"""

import os
import tempfile
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CORE = Path("ldjt/_core")
OPENMP = os.environ.get("LDJT_OPENMP") != "0"
CLONES = os.environ.get("LDJT_CLONES") != "0"
CHECKED = os.environ.get("LDJT_CHECKED") == "1"

DIRECTIVES = {
    "language_level": 3,
    "auto_pickle": False,
    "autotestdict": False,
    "boundscheck": CHECKED,
    "cdivision": True,
    "initializedcheck": CHECKED,
    "wraparound": False,
}

# These let loops vectorise. Unlike -ffast-math they keep infinities and the order of sums.
OPTIMISE = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
SANITIZE = ["-O1", "-g1", "-fsanitize=address,bounds", "-fno-sanitize-recover=all"]

OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    """Choose the flags once the compiler is known."""

    def build_extensions(self):
        if self.compiler.compiler_type == "unix":
            threaded = OPENMP and self.has_openmp()
            for extension in self.extensions:
                flags = list(SANITIZE if CHECKED else OPTIMISE)
                if threaded and extension.name == "ldjt._core.runtime":
                    flags.append("-fopenmp")
                extension.extra_compile_args = extension.extra_link_args = flags
        self.parallel = self.parallel or min(os.cpu_count() or 1, 8)
        super().build_extensions()

    def has_openmp(self):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True


extensions = [
    Extension(
        f"ldjt._core.{source.stem}",
        [source.as_posix()],
        include_dirs=[CORE.as_posix(), numpy.get_include()],
        depends=[header.as_posix() for header in sorted(CORE.glob("*.h"))],
        define_macros=[
            ("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION"),
            ("LDJT_CLONES", str(int(CLONES))),
        ],
    )
    for source in sorted(CORE.glob("*.pyx"))
]

setup(
    ext_modules=cythonize(extensions, build_dir="build", compiler_directives=DIRECTIVES),
    cmdclass={"build_ext": BuildKernels},
)
