"""A city's enrolment, simulated under other priorities, quotas and mechanisms."""
