"""Reading graphs, data sets and matrices as people publish and save them. Nothing is ever evaluated."""
