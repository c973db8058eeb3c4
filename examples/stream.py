"""Watches a fleet's simulated sensor readings shift by shift, and raises an alarm."""

import csv
from itertools import groupby

import ldjt

model = ldjt.load(ldjt.example("fleet"))
Fault, Vibration = model.prvs["Fault"], model.prvs["Vibration"]
engine = ldjt.Engine(model)
alarms = []

with ldjt.example("fleet-simulated.csv").open() as file:
    for shift, rows in groupby(csv.DictReader(file), key=lambda row: int(row["time"])):
        engine.observe(
            [Vibration(row["Machine"], shift).observed(float(row["Vibration"])) for row in rows]
        )
        fault = engine.ask(Fault(shift))[True]
        print(f"shift {shift:2}: P(fault) = {fault:.3f}", "ALARM" * (fault > 0.9))
        if fault > 0.9:
            alarms.append(shift)

hindsight = engine.ask_all(*(Fault(shift) for shift in range(engine.now + 1)))
print("In hindsight:", *(f"{answer[True]:.2f}" for answer in hindsight))
