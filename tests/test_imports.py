import graphlib

import grimp


def test_no_import_runs_in_a_circle():
    graph = grimp.build_graph("pflow_jax", cache_dir=None, exclude_type_checking_imports=True)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 200
