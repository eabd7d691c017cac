"""Measures keep their own entities, whatever labels they have."""

import pytest
import ufl
from support import unit

import mixedflows as mf
from mixedflows.domain import geometry
from mixedflows.fem import forms, jit


def measure(domain, part):
    facets = domain.facets(part)
    facets = facets[facets < geometry.owned(domain.mesh, domain.dim - 1)]
    return forms.on_sides(domain.mesh, 1, geometry.sides(domain.mesh, facets))


@pytest.mark.parallel
def test_measures_with_one_label_stay_apart():
    domain = mf.rectangle(2, 2, upper=(2, 1))
    right, top = measure(domain, "right"), measure(domain, "top")
    tagged = ufl.Measure("ds", domain.mesh, subdomain_data=domain.facet_tags)
    x = ufl.SpatialCoordinate(domain.mesh)
    integrals = {
        "lengths": 1 * right + 1 * top,
        "twice": x[0] * right + 10 * top + 100 * top(degree=2),
        "tags last": x[0] * right + 10 * tagged((1, 3)),
        "tags first": 10 * tagged(1) + x[0] * right + 100 * tagged,
    }
    expected = {"lengths": 3, "twice": 222, "tags last": 32, "tags first": 612}
    assert forms.integrate(domain.mesh, integrals) == pytest.approx(expected)


def test_new_labels_do_not_depend_on_the_mesh():
    signatures = set()
    for domain in unit(2, 1), unit(2, 3):
        form = 1 * measure(domain, "left") + 2 * measure(domain, "top")
        signatures.add(jit.compile_forms(domain.mesh, [form])[0].ufl_form.signature())
    assert len(signatures) == 1
