"""Reading atlases, masks, spheres and meshes."""
