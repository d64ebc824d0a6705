# The most accurate model: a blend of the hierarchical network and the three strong baselines.
# Any config can be a member. Under its name, a member may have `config`, `model` and `weight`.
model:
  class_path: hiar.training.Blend
  init_args:
    members:
      hierarchical:
      mstcn:
      minirocket:
      boosted_trees:
