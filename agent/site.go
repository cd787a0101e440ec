package agent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"

	"golang.org/x/net/netutil"

	"github.com/magnalium/magnalium/agent/internal/web"
)

// maxConnections keeps readers from using up the agent's descriptors.
const maxConnections = 128

// A handler serves the routes, and records the history that one of them shows.
type handler interface {
	http.Handler
	Record(context.Context)
}

// A site is the HTTP routes on their current address.
type site struct {
	handler  handler
	stop     context.CancelFunc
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
	ctx, stop := context.WithCancel(context.Background())
	go s.handler.Record(ctx)
	s.server, s.stop = web.NewServer(s.handler), stop
	s.accept(l)
}

func (s *site) accept(l net.Listener) {
	s.listener = l
	go func(server *http.Server) { _ = server.Serve(l) }(s.server) // It retries what can be retried, and ends when closed.
}

// move serves on another address, or stays where it is and keeps its clients.
func (s *site) move(from, to string) error {
	l, err := listen(to)
	if errors.Is(err, syscall.EADDRINUSE) {
		// It may be we who use it, as when 127.0.0.1 widens to every address.
		s.listener.Close()
		if l, err = listen(to); err != nil {
			back, errBack := listen(from)
			if errBack == nil {
				s.accept(back)
			}
			err = errors.Join(err, errBack)
		}
	}
	if err != nil {
		return err
	}
	s.listener.Close()
	s.close()
	s.serve(l)
	return nil
}

func (s *site) close() {
	s.stop()
	s.server.Close()
}
