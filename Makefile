# Each target is a script in scripts/, and scripts/README.md lists them all. Variables given to make
# reach a script through the environment: PG_CONFIG, CARGO, CARGO_TARGET_DIR, DESTDIR, PREFIX, and those below.

.PHONY: build demo demo-stop test test-18 fuzz lint install package bench sample
.NOTPARALLEL:

build:
	@scripts/build

# DATA=path loads your own files in place of sample/.
demo:
	@scripts/demo start $${DATA:+"$$DATA"}

demo-stop:
	@scripts/demo stop

# ONLY=text runs the tests with that text in their name. UPGRADE_FROM=commit also upgrades from that commit.
test:
	@scripts/test $${ONLY:+"$$ONLY"}

# DURATION=seconds for each parser; ONLY=target.
fuzz:
	@scripts/fuzz "$${DURATION:-60}" $${ONLY:+"$$ONLY"}

# The tests that depend on the server, on PostgreSQL 18. ALL=1 runs all that need a server.
test-18:
	@scripts/test-18 $${ALL:+--all}

lint:
	@scripts/lint

install:
	@scripts/install

package: build
	@scripts/package

# DATA=path or PATIENTS=n; TIMES=n, ONLY=sections, PEER=url, ROUNDS=n. docs/benchmark.md has the rest.
bench:
	@scripts/bench run $${DATA:+--data "$$DATA"} $${PATIENTS:+--patients "$$PATIENTS"} \
		$${TIMES:+--times "$$TIMES"} $${ONLY:+--only "$$ONLY"} $${PEER:+--peer "$$PEER"} \
		$${ROUNDS:+--rounds "$$ROUNDS"} $(OPTIONS)

sample:
	@scripts/bench sample sample
