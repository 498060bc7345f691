"""Users' tables. These modules import pandas, so they are imported only when a table is read.

Each kind of source becomes a ``RawTable``, whose cells ``layout`` turns into ``Records``. Then
``placing`` takes these from degrees to metres, and ``records`` lays them out as a trajectory.
``lammps`` makes its records itself.
"""
