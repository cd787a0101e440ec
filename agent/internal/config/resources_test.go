package config

import (
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/resource"
)

func TestResources(t *testing.T) {
	const head = "name: a\ninsecure: true\n"
	c, err := Parse("f", head+"resources: {work: 64, limits: {cpu: 0.5, memory: 1.5 GiB}}\nplanes: [{name: p, table: 5, limits: {memory: 64mb}}]")
	if err != nil {
		t.Fatal(err)
	}
	if b, l := c.Resources.Budget(), c.Resources.Limits(c.Planes[0].Limits); b != (resource.Budget{Slot: time.Millisecond, Work: 64}) || l != (resource.Limits{CPU: 0.5, Memory: 64e6}) {
		t.Errorf("the budget is %+v, and the plane's limits are %+v", b, l)
	}
	if c, err = Parse("f", head+"resources: {enabled: false, work: 64}"); err != nil || c.Resources.Budget() != (resource.Budget{}) {
		t.Errorf("turning it off gives %+v and %v", c, err)
	}
	for text, want := range map[string]string{
		"work: 0": "work", "slot: 1h": "slot", "limits: {cpu: NaN}": "cores", "limits: {cpu: 50%}": "cores", "limits: {disk: 1}": "unknown key",
		"limits: {memory: 256}": "size", "limits: {memory: 1MB}": "size", "limits: {memory: InfGB}": "size", "limits: {memory: 1e30GB}": "size",
	} {
		if _, err := Parse("f", head+"resources: {"+text+"}"); err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "f:3") {
			t.Errorf("%s gives %v, want line 3 and %q", text, err, want)
		}
	}
}
