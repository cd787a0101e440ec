package agent

import (
	"errors"
	"fmt"
	"net"
	"net/http"

	"golang.org/x/net/netutil"

	"github.com/magnalium/magnalium/agent/internal/web"
)

// maxConnections keeps readers from using up the agent's descriptors.
const maxConnections = 128

// A site is the HTTP routes on their current address.
type site struct {
	handler  http.Handler
	server   *http.Server
	listener net.Listener
}

func listen(address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP: %w", err)
	}
	return netutil.LimitListener(l, maxConnections), nil
}

func (s *site) serve(l net.Listener) {
	server := web.NewServer(s.handler)
	s.server, s.listener = server, l
	go func() { _ = server.Serve(l) }() // It retries what can be retried, and ends when closed.
}

// move serves on another address, or stays where it is. The old address is let go
// first, since the two may share a port.
func (s *site) move(from, to string) error {
	s.listener.Close()
	l, err := listen(to)
	if err != nil {
		var errBack error
		if l, errBack = listen(from); errBack != nil {
			return errors.Join(err, errBack)
		}
	}
	s.close()
	s.serve(l)
	return err
}

func (s *site) close() { s.server.Close() }
