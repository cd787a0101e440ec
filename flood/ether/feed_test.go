package ether

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/nettest"
)

// pair returns two routers with the default radio settings, and their session up.
func pair(t *testing.T) (a, b *router) {
	veth(t, "a1", "b1", 1500)
	a, b = start(t, "a", "key", "a1"), start(t, "b", "key", "b1")
	for _, r := range []*router{a, b} {
		r.SetRadio(flood.DefaultRadio())
		r.next(flood.Up)
	}
	return a, b
}

// finds waits until the only neighbour has a quality from a source, and is weak or not.
func (r *router) finds(quality float64, source flood.Source, weak bool) {
	r.t.Helper()
	nettest.Eventually(r.t, patience, func() error {
		if n := r.Neighbors(); len(n) != 1 || n[0].Quality != quality || n[0].Source != source || n[0].Weak != weak {
			return fmt.Errorf("want %v from %s, weak %v: %+v", quality, source, weak, n)
		}
		return nil
	})
}

func dial(t *testing.T, path string) *net.UnixConn {
	t.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { conn.Close() })
	return conn
}

// write sends text to a feed, and returns all that it answers.
func write(t *testing.T, path, text string) string {
	t.Helper()
	conn := dial(t, path)
	_, err := io.WriteString(conn, text)
	must(t, err)
	must(t, conn.CloseWrite())
	answers, err := io.ReadAll(conn)
	must(t, err)
	return string(answers)
}

func TestFeed(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, b := pair(t)
		path := filepath.Join(t.TempDir(), "q")
		must(t, a.SetFeed(path))
		if answers := write(t, path, "\ufeff# a comment\r\n\r\n  b\t0.8 \r\nb 0.8 a1"); answers != "" {
			t.Fatal(answers)
		}
		a.finds(0.8, flood.SourceFeed, false)

		bad := []struct{ line, answer string }{
			{"b", `want "NEIGHBOUR QUALITY"`},
			{"b 0 a1 now", `want "NEIGHBOUR QUALITY"`},
			{"b 0,1", `the quality "0,1" is not a number`},
			{"b NaN", "the quality NaN is not between 0 and 1"},
			{"b -1", "the quality -1 is not between 0 and 1"},
			{"b 0 eth9", `the agent runs on no interface "eth9"`},
			{"b\xff 0", "the line is not UTF-8"},
			{strings.Repeat("b", 100) + " 0", "neighbour: the name is longer"},
			{"b 0" + strings.Repeat(" ", 5000) + "b 0", "the line is longer than 256 bytes"},
		}
		conn := dial(t, path)
		answers := bufio.NewReader(conn)
		for i, c := range bad {
			fmt.Fprintln(conn, c.line)
			if got, _ := answers.ReadString('\n'); !strings.HasPrefix(got, fmt.Sprintf("error: line %d: %s", i+1, c.answer)) {
				t.Errorf("%.20q was answered with %q", c.line, got)
			}
		}
		if c := a.Counters(); c.Readings != 2 || c.BadReadings != uint64(len(bad)) || c.Weakened > 0 {
			t.Errorf("%+v", c)
		}
		fmt.Fprintln(conn, "b 0.1")
		b.finds(0.1, flood.SourceNeighbor, true)
	})
}

func TestAFeedClientThatReadsNothingIsStillHeard(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, _ := pair(t)
		must(t, a.SetFeed("@q"))
		_, err := io.WriteString(dial(t, "@q"), strings.Repeat("nonsense\n", 3000)+"b 0.2\n")
		must(t, err)
		a.finds(0.2, flood.SourceFeed, true)

		for range maxClients - 1 {
			dial(t, "@q")
		}
		if got, _ := io.ReadAll(dial(t, "@q")); string(got) != "error: there are already 64 clients\n" {
			t.Errorf("one client too many was told %q", got)
		}
	})
}

func TestChangingTheFeed(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		a, _ := pair(t)
		dir := t.TempDir()
		first, second := filepath.Join(dir, "1"), filepath.Join(dir, "2")
		must(t, a.SetFeed(first))
		conn := dial(t, first)
		must(t, a.SetFeed(first))
		if err := a.SetFeed(dir); err == nil || !strings.Contains(err.Error(), "not a socket") {
			t.Errorf("a folder as the feed: %v", err)
		}
		fmt.Fprintln(conn, "b 0.7")
		a.finds(0.7, flood.SourceFeed, false)

		must(t, a.SetFeed(second))
		write(t, second, "b 0.9\n")
		a.finds(0.9, flood.SourceFeed, false)
		dial(t, second)
		a.Close()
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("left %v", left)
		}
	})
}

func FuzzReading(f *testing.F) {
	f.Add([]byte("b 0.5 eth1\r\n"))
	f.Add([]byte("\xff\xfeb\x00 \x001\x00"))
	f.Fuzz(func(t *testing.T, line []byte) {
		r, err := parseReading(line, []netif.Interface{{Index: 7, Name: "eth1"}})
		if err == nil && (r.link != 0 && r.link != 7 || strings.ContainsAny(string(r.neighbor), " \n")) {
			t.Errorf("%q gave %+v", line, r)
		}
		if err != nil && strings.Contains(err.Error(), "\n") {
			t.Errorf("the answer %q is not one line", err)
		}
	})
}
