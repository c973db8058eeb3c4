"""Draws the README's picture from the simulated epidemic.

python examples/picture.py docs/images/epidemic.png
"""

import sys

import ldjt

queries = ["Timestep t. Outbreak(t)", "Timestep t. #{Person X : Sick(X, t)}"]
queries += [f"Outbreak(@{week})" for week in range(32)]
queries += [f"#{{Person X : Sick(X, @{week})}}" for week in range(26, 32)]
result = ldjt.run(ldjt.example("epidemic"), ldjt.example("epidemic-simulated.csv"), queries)
figure = result.plot()
figure.set_size_inches(9, 4.2)
figure.savefig(sys.argv[1])
