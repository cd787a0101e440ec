package agent

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"testing"

	"github.com/magnalium/magnalium/internal/nettest"
)

type noRoutes struct{ http.Handler }

func (noRoutes) Record(context.Context) {}

func TestRefusedMoveKeepsAddressAndClients(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		const here, taken, foreign = "127.0.0.1:7181", "127.0.0.1:7182", "192.0.2.1:7181"
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		ask := func(conn net.Conn) error {
			fmt.Fprint(conn, "HEAD / HTTP/1.1\r\nHost: agent\r\n\r\n")
			_, err := http.ReadResponse(bufio.NewReader(conn), nil)
			return err
		}
		dial := func() net.Conn {
			t.Helper()
			conn, err := net.Dial("tcp", here)
			must(err)
			t.Cleanup(func() { conn.Close() })
			must(ask(conn))
			return conn
		}
		other, err := listen(taken)
		must(err)
		defer other.Close()
		first, err := listen(here)
		must(err)
		s := site{handler: noRoutes{http.NotFoundHandler()}}
		s.serve(first)
		defer s.close()

		client := dial()
		for _, to := range []string{taken, foreign} {
			if s.move(here, to) == nil {
				t.Fatalf("it moved to %s", to)
			}
			must(ask(client))
			dial()
		}
		must(s.move(here, ":7181"))
		dial()
		if ask(client) == nil {
			t.Error("a client of the old address is still served")
		}
	})
}
