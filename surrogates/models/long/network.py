from surrogates.models.long.plane import PlaneLongStepNetwork as LongStepNetwork  # noqa: F401  # forward
