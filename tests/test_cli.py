import re

import pytest

from jaxrel.cli import main


def test_the_demo_prints_pf_and_its_derivative_beside_the_exact_values(capsys):
    main(["demo"])
    output = capsys.readouterr().out
    for name, reference in [("Pf", 3.15383e-3), (r"dPf/d\(mean of R\)", -6.7053e-3)]:
        found, exact = map(float, re.search(rf"^{name} +(\S+e\S+) +(\S+)", output, re.M).groups())
        assert exact == pytest.approx(reference, rel=1e-4)
        # Counting failures among the same 5,000 runs has a standard error of 25%.
        assert found == pytest.approx(reference, rel=0.25)


def test_a_missing_command_is_a_usage_error(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([])
    assert "demo" in capsys.readouterr().err
