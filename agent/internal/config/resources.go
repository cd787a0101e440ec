package config

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/magnalium/magnalium/resource"
)

const (
	leastCores, mostCores   = 0.05, 1024
	leastMemory, mostMemory = 16e6, 1e15
	leastWork, mostWork     = 4, 4096
)

// Resources says how the router's processor and memory are shared out. The zero
// Resources has every default.
type Resources struct {
	Off    bool
	budget resource.Budget
	limits resource.Limits
}

// Budget returns that of verification, which is zero if nothing is to be deferred.
func (r Resources) Budget() resource.Budget {
	if r.Off {
		return resource.Budget{}
	}
	return resource.Budget{Slot: cmp.Or(r.budget.Slot, time.Millisecond), Work: cmp.Or(r.budget.Work, 512)}
}

// Limits returns those of a plane's processes, given the plane's own.
func (r Resources) Limits(own resource.Limits) resource.Limits { return own.Or(r.limits) }

func (r *Resources) read(v value) error {
	enabled := true
	err := v.fields(map[string]reader{
		"enabled": into(&enabled, boolean),
		"slot":    into(&r.budget.Slot, duration(100*time.Microsecond, 100*time.Millisecond)),
		"work":    into(&r.budget.Work, count("packet sets", leastWork, mostWork)),
		"limits":  into(&r.limits, limits),
	})
	r.Off = !enabled
	return err
}

func limits(v value) (l resource.Limits, err error) {
	err = v.fields(map[string]reader{"cpu": into(&l.CPU, cores), "memory": into(&l.Memory, memorySize)})
	return l, err
}

func cores(v value) (float64, error) {
	return parsed(v, func(s string) (float64, error) {
		if n, err := strconv.ParseFloat(s, 64); err == nil && n >= leastCores && n <= mostCores {
			return n, nil
		}
		return 0, fmt.Errorf("%q is not a number of cores from %v to %v, such as 0.5", s, leastCores, mostCores)
	})
}

func memorySize(v value) (int64, error) {
	units := map[string]float64{"MB": 1e6, "GB": 1e9, "MIB": 1 << 20, "GIB": 1 << 30}
	return parsed(v, func(s string) (int64, error) {
		upper := strings.ToUpper(s)
		number := strings.TrimRight(upper, "MGIB")
		n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
		if n *= units[upper[len(number):]]; err == nil && n >= leastMemory && n <= mostMemory {
			return int64(n), nil
		}
		return 0, fmt.Errorf("%q is not a size of 16MB or more, in MB, GB, MiB or GiB", s)
	})
}
