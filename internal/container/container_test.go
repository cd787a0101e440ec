package container

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
)

// TestMain reaps as the agent does, in the copies that nettest.Isolate makes process 1.
func TestMain(m *testing.M) {
	if ReapDuring(func() error {
		if m.Run() != 0 {
			return errors.New("failed")
		}
		return nil
	}) != nil {
		os.Exit(1)
	}
}

func TestOrphansAreReapedAndNoStatusIsStolen(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		for range 20 {
			cmd := exec.Command("sh", "-c", "sleep 0 & echo $!; exit 7")
			out, err := cmd.StdoutPipe()
			if err = errors.Join(err, cmd.Start()); err != nil {
				t.Fatal(err)
			}
			var orphan int
			if _, err := fmt.Fscan(out, &orphan); err != nil {
				t.Fatal(err)
			}
			// The shell lies unclaimed meanwhile, for a careless reaper to take.
			nettest.Eventually(t, 20*time.Second, func() error {
				if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", orphan)); err == nil {
					return fmt.Errorf("the orphan remains: %s", stat)
				}
				return nil
			})
			if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 7 {
				t.Fatalf("the shell ended with %v", err)
			}
		}
	})
}

func TestAddAddresses(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		for range 2 {
			if err := AddAddresses([]netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1")}); err != nil {
				t.Fatal(err)
			}
		}
		addresses, err := net.InterfaceAddrs()
		if got := fmt.Sprint(addresses); !strings.Contains(got, "10.0.0.1/32") || !strings.Contains(got, "fd00::1/128") {
			t.Errorf("the addresses are %s: %v", got, err)
		}
		if AddAddresses([]netip.Addr{netip.MustParseAddr("224.0.0.1")}) == nil {
			t.Error("a multicast address was taken")
		}
	})
}
