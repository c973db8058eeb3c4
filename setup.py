"""Build the Cython extensions."""

from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

extensions = [
    Extension(f"ldjt._core.{path.stem}", [str(path)], include_dirs=[numpy.get_include()])
    for path in sorted(Path("ldjt/_core").glob("*.pyx"))
]
directives = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}
setup(ext_modules=cythonize(extensions, build_dir="build", compiler_directives=directives) if extensions else [])
