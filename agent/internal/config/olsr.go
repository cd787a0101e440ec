package config

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/magnalium/magnalium/olsr"
)

// olsrTable is the table of the bundled OLSRv2 router, unless it is given another.
const olsrTable = 182

// OLSR is the settings of the bundled OLSRv2 router. The rest of its options come
// from the agent's own.
type OLSR struct {
	olsr.Options
	// Integrity signs its messages, if the network has a key.
	Integrity bool
}

// olsrPlane reads the router's flags, under the same names with underscores.
func olsrPlane(v value) (*OLSR, error) {
	o := &OLSR{Options: olsr.Options{Table: olsrTable}, Integrity: true}
	if v.isNull() {
		return o, nil
	}
	interval := duration(time.Millisecond, 24*time.Hour)
	err := v.fields(map[string]reader{
		"table":             into(&o.Table, table),
		"family":            into(&o.Family, text),
		"hello":             into(&o.Hello, interval),
		"hello_min":         into(&o.HelloMin, interval),
		"tc":                into(&o.TC, interval),
		"tc_min":            into(&o.TCMin, interval),
		"cost":              listInto(&o.Costs, maxInterfaces, parser(setting)),
		"bitrate":           listInto(&o.Bitrates, maxInterfaces, parser(setting)),
		"will_flooding":     into(&o.WillFlooding, parser(willingness)),
		"will_routing":      into(&o.WillRouting, parser(willingness)),
		"hysteresis_accept": into(&o.HysteresisAccept, parser(quality)),
		"hysteresis_reject": into(&o.HysteresisReject, parser(quality)),
		"advertise_all":     into(&o.AdvertiseAll, boolean),
		"integrity":         into(&o.Integrity, boolean),
		"clock_skew":        into(&o.ClockSkew, interval),
	})
	if err != nil {
		return nil, err
	}
	whole := o.Options
	whole.Interfaces = []string{"*"}
	if err := whole.Check(); err != nil {
		return nil, v.errorf("%w", err)
	}
	return o, nil
}

// checkOLSR holds the bundled router against the rest of the configuration.
func (c *Config) checkOLSR(root value) error {
	switch {
	case !slices.ContainsFunc(c.Planes, func(p Plane) bool { return p.OLSR != nil }):
		return nil
	case len(c.Interfaces) == 0:
		return root.errorf("an olsr plane needs interfaces")
	case len(c.Prefixes) > maxBundledPrefixes:
		return root.errorf("an olsr plane announces at most %d prefixes", maxBundledPrefixes)
	}
	return nil
}

func setting(s string) (olsr.Setting, error) {
	var setting olsr.Setting
	err := setting.UnmarshalText([]byte(s))
	return setting, err
}

func willingness(s string) (*uint8, error) {
	n, err := strconv.ParseUint(s, 10, 4)
	if err != nil {
		return nil, fmt.Errorf("%q is not a number from 0 to 15", s)
	}
	return new(uint8(n)), nil
}
