"""One day, from radiances to L2 files."""

from chocho_dask import steps
from chocho_dask.pipeline.day.checkpoints import Checkpoints
from chocho_dask.pipeline.day.inputs import Day


def retrieve(day: Day, saved: Checkpoints) -> steps.DayModel:
    """The steps, with a checkpoint after each costly one. Only what is missing gets computed."""
    settings, granules = day.job.settings, list(day.granules.values())

    reference = saved.reference(lambda: steps.radiance_reference(granules, settings))
    model = saved.model(steps.fit_model(day.irradiance, reference, granules, settings))
    slant = saved.slant([steps.slant_columns(g, model) for g in saved.to_be_fitted(granules)])
    factors = [steps.air_mass_factors(g, settings) for g in granules]
    background = saved.background(lambda: steps.background(slant, factors, settings))
    l2 = [
        steps.vertical_columns(s, f, background, settings)
        for s, f in zip(saved.in_region(slant), factors, strict=True)
    ]
    saved.write(steps.refine(l2, background) if settings.refine.enabled else l2)
    return model
