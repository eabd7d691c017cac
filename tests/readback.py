"""Written files, as VTK and ADIOS2 read them.

Run as `readback.py FILE...`, in a process of its own, since the wheels of both bring libraries that
DOLFINx has other builds of. For each FILE it probes the points in FILE.npy, and writes FILE.npz.
"""

import sys
from pathlib import Path
from xml.etree import ElementTree

import adios2
import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkProbeFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader


def read_pvd(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path.parent / ElementTree.parse(path).find(".//DataSet").get("file")))
    reader.Update()
    return reader.GetOutput()


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def read_xdmf(path):
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def read_bp(path):
    """Join the blocks as the schema in the file says, which is what ParaView's VTX reader does."""
    joined = vtkAppendFilter()
    with adios2.FileReader(str(path)) as file:
        schema = ElementTree.fromstring(file.read_attribute("vtk.xml"))
        names = {array.get("Name") for array in schema.find(".//PointData")} - {"TIME"}
        for block, info in enumerate(file.all_blocks_info("geometry")[0]):
            if info["Count"].startswith("0"):  # A rank without cells.
                continue
            grid = vtkUnstructuredGrid()
            grid.SetPoints(points_of(file.read("geometry", block_id=block)))
            kind = int(np.ravel(file.read("types"))[0])
            for size, *nodes in file.read("connectivity", block_id=block).tolist():
                grid.InsertNextCell(kind, size, nodes)
            for name in names - {"vtkOriginalPointIds", "vtkGhostType"}:
                array = numpy_to_vtk(file.read(name, block_id=block), deep=True)
                array.SetName(name)
                grid.GetPointData().AddArray(array)
            joined.AddInputData(grid)
    joined.Update()
    return joined.GetOutput()


def points_of(x):
    points = vtkPoints()
    points.SetData(numpy_to_vtk(x, deep=True))
    return points


def probe(grid, x):
    """Each array at some points, by VTK's probe filter, and the size of each cell."""
    places, probing, sizes = vtkPolyData(), vtkProbeFilter(), vtkCellSizeFilter()
    places.SetPoints(points_of(x))
    probing.SetInputData(places)
    probing.SetSourceData(grid)
    probing.Update()
    sizes.SetInputData(grid)
    sizes.Update()
    data, cells = probing.GetOutput().GetPointData(), sizes.GetOutput().GetCellData()
    arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
    size = vtk_to_numpy(cells.GetArray("Area")) + vtk_to_numpy(cells.GetArray("Volume"))
    found = {array.GetName(): vtk_to_numpy(array).copy() for array in arrays}
    return found | {"size": size, "nodes": grid.GetNumberOfPoints()}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        readers = {".pvd": read_pvd, ".vtu": read_vtu, ".xdmf": read_xdmf, ".bp": read_bp}
        grid = readers[Path(name).suffix](Path(name))
        np.savez(f"{name}.npz", **probe(grid, np.load(f"{name}.npy")))
