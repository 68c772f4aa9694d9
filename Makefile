# Each target is a script in scripts/. Variables given to make reach it through the environment:
# PG_CONFIG, CARGO, CARGO_TARGET_DIR, DESTDIR, PREFIX, and those below.

.PHONY: build demo demo-stop test lint install bench sample
.NOTPARALLEL:

build:
	@scripts/build

# DATA=path loads your own files in place of sample/.
demo:
	@scripts/demo start $${DATA:+"$$DATA"}

demo-stop:
	@scripts/demo stop

# ONLY=text runs the tests with that text in their name.
test:
	@scripts/test $${ONLY:+"$$ONLY"}

lint:
	@scripts/lint

install:
	@scripts/install

# DATA=path, or PATIENTS=n for a generated population of that size. ROUNDS=n repeats each load.
bench:
	@scripts/bench run $${DATA:+--data "$$DATA"} $${PATIENTS:+--patients "$$PATIENTS"} \
		$${ROUNDS:+--rounds "$$ROUNDS"}

sample:
	@scripts/bench sample sample
