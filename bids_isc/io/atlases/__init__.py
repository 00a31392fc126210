"""Read atlases, masks, spheres and meshes."""
