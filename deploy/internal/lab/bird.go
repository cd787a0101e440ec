package lab

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
)

// setUpBIRD configures OSPFv2 and OSPFv3. BIRD gets no PID file, and replaces a
// stale socket itself, so it starts again after a kill.
func (l *Lab) setUpBIRD(r Router, table int) ([]string, error) {
	hello, dead := 1, 4
	if len(l.Routers) > smallLab {
		hello, dead = 2, 20
	}
	cost := l.costs(math.MaxUint16 - 1)

	var conf strings.Builder
	fmt.Fprintf(&conf, "router id %s;\nlog stderr { warning, error, fatal, bug };\nprotocol device {}\n", r.Address)
	for _, f := range families {
		channel, version, export := "ipv4", 2, fmt.Sprintf("where net !~ [ %s+ ]", linkNet)
		if f == IPv6 {
			channel, version, export = "ipv6", 3, "all"
		}
		fmt.Fprintf(&conf, "\nprotocol kernel {\n\tkernel table %d;\n\tscan time %d;\n\t%s { import none; export %s; };\n}\n", table, dead, channel, export)
		fmt.Fprintf(&conf, "\nprotocol ospf v%d {\n\tecmp no;\n\t%s { import all; export none; };\n\tarea 0 {\n\t\tstubnet %s;\n", version, channel, r.Prefix(f))
		for _, p := range l.ports(r.Name) {
			fmt.Fprintf(&conf, "\t\tinterface %q { type ptp; cost %d; hello %d; dead %d; retransmit 2; };\n", p.near.name, cost(p.near.weight), hello, dead)
		}
		conf.WriteString("\t};\n}\n")
	}

	path := l.file(r, "bird.conf")
	// A socket's path is too short to hold every router's name.
	socket := filepath.Join(l.dir(), fmt.Sprintf("bird-%s.ctl", r.Address))
	return []string{"-f", "-c", path, "-s", socket}, os.WriteFile(path, []byte(conf.String()), 0o644)
}
