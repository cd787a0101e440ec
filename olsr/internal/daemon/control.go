package daemon

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/unixsock"
	"github.com/magnalium/magnalium/olsr/internal/report"
)

const (
	// An abstract socket belongs to its network namespace, and dies with its process.
	socketPrefix = "@magnalium/olsr/"
	// maxClients are answered at once, and each within clientTime.
	maxClients = 4
	clientTime = 10 * time.Second
	maxRequest = 64
)

// DefaultSocket returns where the daemon that fills a table is asked.
func DefaultSocket(table uint32) string { return fmt.Sprint(socketPrefix, table) }

// FindSocket returns the default socket of the only daemon in the network namespace.
func FindSocket() (string, error) {
	sockets, err := os.ReadFile("/proc/thread-self/net/unix")
	if err != nil {
		return "", err
	}
	tables := map[string]bool{}
	for word := range strings.FieldsSeq(string(sockets)) {
		if table, ours := strings.CutPrefix(word, socketPrefix); ours {
			tables[table] = true
		}
	}
	switch names := slices.Sorted(maps.Keys(tables)); len(names) {
	case 0:
		return "", errors.New("no OLSRv2 router runs in this network namespace with its default socket")
	case 1:
		return socketPrefix + names[0], nil
	default:
		return "", fmt.Errorf("routers fill the tables %s: choose one with --table", strings.Join(names, " and "))
	}
}

func listen(address string) (net.Listener, error) {
	l, err := unixsock.Listen(address)
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("another router already listens on %s", address)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return l, nil
}

// serve answers each line that names a topic with a JSON document, until l is closed.
func (d *daemon) serve(ctx context.Context, l net.Listener) {
	turns := make(chan struct{}, maxClients)
	for {
		turns <- struct{}{}
		c, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			d.problems.report("cannot accept a question", err)
			rtnl.Pause(ctx, retryDelay)
			<-turns
			continue
		}
		d.workers.Go(func() {
			defer func() { <-turns }()
			defer hangUp(ctx, c)()
			line, _ := bufio.NewReader(io.LimitReader(c, maxRequest)).ReadString('\n')
			if topic := report.Topic(strings.TrimSpace(line)); topic.IsKnown() {
				_ = json.NewEncoder(c).Encode(d.describe(topic)) // A client may leave.
			}
		})
	}
}

// hangUp closes c after clientTime, when ctx ends, or when its result is called.
func hangUp(ctx context.Context, c net.Conn) context.CancelFunc {
	ctx, cancel := context.WithTimeout(ctx, clientTime)
	context.AfterFunc(ctx, func() { c.Close() })
	return cancel
}

func (d *daemon) describe(topic report.Topic) report.Document {
	d.mu.Lock()
	views, routes, names := d.router.Views(), d.routes, d.names
	doc := report.Document{Originators: report.Originators(views)}
	switch topic {
	case report.TopicNeighbors:
		doc.Neighbors = report.Links(views, names)
	case report.TopicTopology:
		doc.Topology = report.Edges(views)
	case report.TopicStatus:
		doc.Status = &report.Status{
			Interfaces: append([]string{}, slices.Sorted(maps.Values(names))...), Table: d.Table.ID, Routes: len(routes),
			Integrity: d.Router.Key != nil, Counters: d.router.Counters(), LastProblem: d.problems.last(),
		}
	}
	d.mu.Unlock()
	if topic == report.TopicRoutes {
		doc.Routes = report.Routes(routes, names)
	}
	return doc
}

// Ask asks the daemon at a socket about a topic.
func Ask(ctx context.Context, socket string, topic report.Topic) (*report.Document, error) {
	if !topic.IsKnown() {
		return nil, fmt.Errorf("a router knows nothing of %q", topic)
	}
	c, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, fmt.Errorf("no OLSRv2 router answers: %w", err)
	}
	defer hangUp(ctx, c)()
	var doc report.Document
	if _, err = fmt.Fprintln(c, topic); err == nil {
		err = json.NewDecoder(c).Decode(&doc)
	}
	if err != nil {
		return nil, fmt.Errorf("asking the router at %s: %w", socket, err)
	}
	return &doc, nil
}
