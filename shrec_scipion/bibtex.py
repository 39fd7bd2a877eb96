"""
@misc{ShapiraShkolnisky,
  title = {SHREC: A Spectral Embedding-Based Approach for Ab-Initio Reconstruction of Helical Molecules},
  author = {Shapira, Guy and Shkolnisky, Yoel},
  journal = {arXiv:2603.12307},
  year = {2026},
  url = {https://arxiv.org/abs/2603.12307}
}

@article{Scheres2012,
  title = {A Bayesian View on Cryo-EM Structure Determination},
  author = {Scheres, Sjors H. W.},
  journal = {Journal of Molecular Biology},
  volume = {415},
  number = {2},
  pages = {406-418},
  year = {2012},
  doi = {https://doi.org/10.1016/j.jmb.2011.11.010}
}

@article{He2017,
  title = {Helical reconstruction in RELION},
  author = {He, Shaoda and Scheres, Sjors H. W.},
  journal = {Journal of Structural Biology},
  volume = {198},
  number = {3},
  pages = {163-176},
  year = {2017},
  doi = {https://doi.org/10.1016/j.jsb.2017.02.003}
}
"""
