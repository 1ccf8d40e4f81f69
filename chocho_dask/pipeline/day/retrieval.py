"""One day, from radiances to L2 files."""

from chocho_dask import steps
from chocho_dask.pipeline.day.checkpoints import ReferenceCheckpoint
from chocho_dask.pipeline.day.inputs import Day
from chocho_dask.pipeline.day.l2_files import L2Files


def retrieve(day: Day, saved_reference: ReferenceCheckpoint) -> tuple[steps.DayModel, L2Files]:
    """The steps, with a checkpoint after each costly one. Only what is missing gets computed.

    Each checkpoint comes out of the one before it, since its fingerprint depends on that result.
    """
    settings, granules = day.job.settings, list(day.granules.values())

    reference = saved_reference.open_or(lambda: steps.radiance_reference(granules, settings))
    model = steps.fit_model(day.irradiance, reference, granules, settings)

    saved_fit = saved_reference.save(model)
    slant = saved_fit.store(lambda granule: steps.slant_columns(granule, model))
    factors = [steps.air_mass_factors(granule, settings) for granule in granules]

    background, l2_files = saved_fit.open_or(lambda: steps.background(slant, factors, settings))
    l2 = [
        steps.vertical_columns(day.in_region(columns), mass, background, settings)
        for columns, mass in zip(slant, factors, strict=True)
    ]
    l2_files.start(steps.refine(l2, background) if settings.refine.enabled else l2)
    return model, l2_files
