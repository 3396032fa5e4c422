"""Reading meshes, point clouds, URDF and Gazebo files into the geometry that an obstacle carries."""
