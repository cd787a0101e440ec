package sdn

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestControllerRefusesBadOptionsWithTheirCause(t *testing.T) {
	listen, everywhere := netip.MustParseAddrPort("10.255.0.1:6653"), netip.MustParseAddrPort("[::]:6653")
	for want, o := range map[string]ControllerOptions{
		"needs --listen":           {},
		"one IPv4 unicast address": {Listen: everywhere},
		"not reactive":             {Listen: listen, Bootstrap: "eager"},
		"needs --catalogue":        {Listen: listen, Bootstrap: Proactive},
		"--http":                   {Listen: listen, HTTP: "7182"},
		"--interval is 1ms":        {Listen: listen, Interval: time.Millisecond},
		"need --ctib":              {Listen: listen, CTIBCycle: time.Second},
		"--ctib-cycle is -1s":      {Listen: listen, CTIB: "un", CTIBCycle: -time.Second},
		"not a rate":               {Listen: listen, CTIB: "un", CTIBCapacity: "fast"},
		`"best"`:                   {Listen: listen, CTIB: "best"},
		"there are none":           {Listen: listen, CTIB: "un", Bootstrap: None},
		"--tls-":                   {Listen: listen, TLSCert: "cert.pem"},
	} {
		if err := o.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v, not %q", o, err, want)
		}
	}
	if err := (ControllerOptions{Listen: everywhere, Bootstrap: None, HTTP: "off"}).Check(); err != nil {
		t.Error(err)
	}
}

func TestEveryControllerOptionHasAFlag(t *testing.T) {
	for i := range reflect.TypeFor[ControllerOptions]().NumField() {
		var o ControllerOptions
		switch field := reflect.ValueOf(&o).Elem().Field(i); field.Kind() {
		case reflect.String:
			field.SetString("x")
		case reflect.Bool:
			field.SetBool(true)
		case reflect.Struct:
			field.Set(reflect.ValueOf(netip.MustParseAddrPort("10.255.0.1:6653")))
		default:
			field.SetInt(1)
		}
		if args := o.Args(); len(args) != 1 {
			t.Errorf("%+v gives %q", o, args)
		}
	}
}
