package lab

import (
	"fmt"
	"math"
	"os"
	"strings"
)

// setUpBabeld configures babeld to start again after a kill. A stale PID file
// would stop it, so it has none; and its neighbours would ignore the sequence
// numbers that it has forgotten, so it takes a new identity each time.
func (l *Lab) setUpBabeld(r Router, table int) ([]string, error) {
	hello, update := 0.5, 4
	if len(l.Routers) > smallLab {
		hello, update = 2, 10
	}
	// The metric of the longest path must stay below Babel's infinity.
	cost := l.costs((math.MaxUint16 - 1) / len(l.Routers))

	var conf strings.Builder
	fmt.Fprintf(&conf, "pid-file \"\"\nstate-file %q\nrandom-id true\n", l.file(r, "babeld.state"))
	fmt.Fprintf(&conf, "export-table %d\nskip-kernel-setup true\nlink-detect true\nsmoothing-half-life 0\n", table)
	fmt.Fprintf(&conf, "default type wired hello-interval %g update-interval %d\n", hello, update)
	ports := l.ports(r.Name)
	for _, p := range ports {
		fmt.Fprintf(&conf, "interface %s rxcost %d\n", p.near.name, cost(p.far.weight))
	}
	if len(ports) == 0 {
		// babeld refuses to run on no interface, but will wait for one.
		conf.WriteString("interface eth1\n")
	}
	for _, f := range families {
		fmt.Fprintf(&conf, "redistribute local ip %s allow\n", r.Prefix(f))
	}
	conf.WriteString("redistribute local deny\nredistribute deny\n")

	path := l.file(r, "babeld.conf")
	return []string{"-c", path}, os.WriteFile(path, []byte(conf.String()), 0o644)
}
