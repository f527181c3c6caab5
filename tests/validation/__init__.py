"""What injected slips cannot show. Each module measures; the tests set limits and `report` prints figures."""
