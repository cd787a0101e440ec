package daemon

import (
	"testing"
	"time"
)

func TestOnlyChurnIsDamped(t *testing.T) {
	var d damper
	now := time.Unix(1000, 0)
	for range 2 {
		calculations := 0
		for end := now.Add(time.Minute); now.Before(end); calculations++ {
			wait := d.holdDown(now)
			if wait > 0 && calculations < freeCalculations || wait > 250*time.Millisecond {
				t.Fatalf("calculation %d waits %v", calculations, wait)
			}
			now = now.Add(wait)
		}
		if calculations > 8*60 {
			t.Errorf("%d calculations in a minute", calculations)
		}
		now = now.Add(time.Hour)
	}
}
