"""Voltage and flow controls, and the reactive limits that switch by the same rule.

A *device* is a plant, a tap changer, a shunt or a phase shifter. Devices of one rank that hold one bus form a
*loop*, and move together by its *level*: a higher level raises what the loop holds. A continuous loop is a
further node of the Newton system, with the level as its unknown and the control error as its mismatch.

To add a kind of device, subclass `control.Control` in a file of its own.
"""
