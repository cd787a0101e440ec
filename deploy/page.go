package deploy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// LabPage serves the HTTP routes of one router of a lab at an address outside it,
// until ctx ends. The lab's agents listen only inside their namespaces.
func LabPage(ctx context.Context, name, router, address string, out Output) error {
	l, err := lab.Open(name)
	if err != nil {
		return err
	}
	r, err := l.Router(router)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: l.Proxy(string(r.Name)), ReadHeaderTimeout: 10 * time.Second}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { server.Close() })()

	url := "http://" + listener.Addr().String() + "/"
	if out.JSON {
		err = out.encoder().Encode(map[string]string{"url": url})
	} else {
		_, err = fmt.Fprintf(out.Data, "The page of %s is at %s until you interrupt this.\n", r.Name, url)
	}
	if err == nil {
		err = server.Serve(listener)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}
