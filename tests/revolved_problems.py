"""Bodies of revolution, and flows in them that are known."""

import numpy as np
import ufl
from scipy.spatial import Delaunay

import mixedflows as mf


def ball_in_tube(radius, length=5):
    """A tube of radius 1 round a ball."""
    angles = np.linspace(0, np.pi, 9)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    lattice = np.mgrid[-length:length:21j, 0:1:3j].reshape(2, -1).T
    far = lattice[np.hypot(*lattice.T) > 1.7 * radius]
    points = np.vstack([radius * circle, 1.4 * radius * circle, far])
    cells = Delaunay(points).simplices
    in_fluid = (cells >= len(circle)).any(axis=1)
    section = mf.from_cells(points, cells[in_fluid])
    section = section.with_boundary("ball", lambda x: np.hypot(x[0], x[1]) < radius)
    return section.with_shape("ball", mf.sphere((0, 0), radius)).revolved("x")


def shell(inner, outer, sectors=8):
    """The space between two spheres."""
    radii, angles = np.meshgrid(np.geomspace(inner, outer, 3), np.linspace(0, np.pi, sectors + 1))
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    first = np.arange(len(points)).reshape(radii.shape)[:-1, :-1].reshape(-1, 1)
    section = mf.from_cells(points, (first + np.array([0, 1, 4, 0, 4, 3])).reshape(-1, 3))
    middle = (inner * outer) ** 0.5
    for name, radius in ("inner", inner), ("outer", outer):
        section = section.with_boundary(
            name, lambda x, r=radius: (x[1] > 1e-9) & ((np.hypot(*x[:2]) > middle) == (r > middle))
        )
        section = section.with_shape(name, mf.sphere((0, 0), radius))
    return section.revolved("x")


def orifice():
    """Sampson's hole of radius 1 in a plane wall, from the hole on. A unit drop drives 1 / 3."""
    angles = np.linspace(0, np.pi / 2, 4)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([(0, 0), *(2**n * arc for n in range(8))]).round(12)
    section = mf.from_cells(points, Delaunay(points).simplices)
    section = section.with_boundary("hole", lambda x: (x[0] < 1e-9) & (x[1] < 1))
    section = section.with_boundary("far", lambda x: (x[0] > 1e-9) & (x[1] > 1e-9))
    boundary = {"hole": mf.Pressure(0.5), "far": mf.Outlet(), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary=boundary)
    return model, section.with_shape("far", "exact").revolved("x")


def well():
    """Thiem's well of radius 0.1 in a layer 10 thick, drawn down by 1 against r = 100."""
    layer = mf.rectangle(10, 1, lower=(0.1, 0), upper=(100, 10)).revolved("y")
    boundary = {"left": mf.Pressure(0), "right": mf.Pressure(1), "*": mf.Flux()}
    return mf.Darcy(1, boundary=boundary), layer, 20 * np.pi / np.log(1000)


def eddy(x):
    """The velocity of the stream function r^2 cos(r) sin(2 z + 1), about the x axis."""
    z, r = x[0], x[1]
    axial = (2 * ufl.cos(r) - r * ufl.sin(r)) * ufl.sin(2 * z + 1)
    return axial, -2 * r * ufl.cos(r) * ufl.cos(2 * z + 1)


EDDY = mf.Exact(eddy, lambda x: ufl.cos(x[0] + x[1] ** 2))


def throat(x):
    """The radius of a pipe of length 4 that narrows from 1 to 0.7."""
    return 1 - 0.3 * np.sin(np.pi * x / 4) ** 2


def venturi():
    """That pipe, revolved."""
    section = mf.rectangle(8, 2, upper=(4, 1))
    x = section.mesh.geometry.x
    x[:, 1] *= throat(x[:, 0])
    section = mf.Domain(section.mesh, None, section.facet_tags, {"in": 1, "out": 2, "wall": 4})
    return section.with_shape("wall", lambda x: (x[0], throat(x[0]))).revolved("x")


def quarter_of_venturi():
    """A quarter of it in 3D: a square duct, pulled in to be round."""
    duct = mf.box(8, 2, 2, upper=(4, 1, 1))
    duct = duct.with_boundary("in", lambda x: np.isclose(x[0], 0))
    duct = duct.with_boundary("out", lambda x: np.isclose(x[0], 4))
    duct = duct.with_boundary("wall", lambda x: np.isclose(np.maximum(x[1], x[2]), 1))
    x = duct.mesh.geometry.x
    across = x[:, 1:]
    factors = throat(x[:, 0]) * across.max(axis=1) / np.maximum(np.hypot(*across.T), 1e-99)
    across *= factors[:, None]

    def wall(x):
        factor = throat(x[0]) / np.hypot(x[1], x[2])
        return x[0], factor * x[1], factor * x[2]

    return duct.with_shape("wall", wall)
