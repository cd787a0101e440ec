package lab

import (
	"fmt"
	"time"
)

// maxOLSRCost is the largest metric that OLSRv2 carries exactly.
const maxOLSRCost = 256

// An OLSRConfig is the settings of the agent's bundled OLSRv2 plane.
type OLSRConfig struct {
	Table        int      `yaml:"table"`
	Hello        Duration `yaml:"hello"`
	HelloMin     Duration `yaml:"hello_min"`
	TC           Duration `yaml:"tc"`
	TCMin        Duration `yaml:"tc_min"`
	AdvertiseAll bool     `yaml:"advertise_all"`
	Cost         []string `yaml:"cost,omitempty"`
	Integrity    *bool    `yaml:"integrity,omitempty"`
}

// olsrConfig gives each interface the weight of the direction that arrives on it,
// which is the one that an OLSRv2 router measures.
func (l *Lab) olsrConfig(r Router, table int) *OLSRConfig {
	hello, least := 500*time.Millisecond, 10*time.Millisecond
	if len(l.Routers) > smallLab {
		hello, least = 2*time.Second, 250*time.Millisecond
	}
	c := &OLSRConfig{
		Table: table, Hello: Duration(hello), HelloMin: Duration(least), TC: Duration(5 * hello), TCMin: Duration(2 * least), AdvertiseAll: true,
	}
	if l.Medium != nil {
		return c // One interface leads to all neighbours, so their loss sets the costs.
	}
	cost := l.costs(maxOLSRCost)
	for _, p := range l.ports(r.Name) {
		c.Cost = append(c.Cost, fmt.Sprintf("%s=%d", p.near.name, cost(p.far.weight)))
	}
	return c
}
