package openflow

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
)

// unsupported picks out the samples of queues, and of groups' and meters' statistics.
var unsupported = regexp.MustCompile(`queue|(group|meter)_(features|desc|stats|config)`)

func TestSamplesDecodeToTheirValuesAndEncodeBack(t *testing.T) {
	files, _ := filepath.Glob(nettest.Data(t, "openflow13/packets/*.packet"))
	if len(files) < 100 {
		t.Fatalf("found %d samples", len(files))
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			raw := readFile(t, file)
			xid, m, err := Decode(raw)
			if unsupported.MatchString(filepath.Base(file)) {
				if !errors.Is(err, BadType) && !errors.Is(err, BadMultipart) {
					t.Fatalf("got %T and %v, want a refusal", m, err)
				}
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			decoder := json.NewDecoder(bytes.NewReader(readFile(t, nettest.Data(t, "openflow13/json/"+filepath.Base(file)+".json"))))
			decoder.UseNumber()
			var want object
			if err := decoder.Decode(&want); err != nil {
				t.Fatal(err)
			}
			compare(t, "", want, m)
			if again, err := Append(nil, xid, m); err != nil || !bytes.Equal(again, raw) {
				t.Errorf("encoded as\n%x, %v; want\n%x", again, err, raw)
			}
		})
	}
}

func readFile(t *testing.T, name string) []byte {
	t.Helper()
	b, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

type object = map[string]any

func pairs(text string) map[string]string {
	m := map[string]string{}
	for pair := range strings.FieldsSeq(text) {
		theirs, ours, _ := strings.Cut(pair, "=")
		m[theirs] = ours
	}
	return m
}

// classNames has our names for the samples' classes, where they differ by more than "OFP",
// "Action", "Instruction", "Stats" and case.
var classNames = pairs(`ErrorMsg=Error SwitchFeatures=FeaturesReply DescStats=DescReply AggregateStats=AggregateReply
	ExperimenterMultipart=ExperimenterReply ActionSetNwTtl=SetIPTTL ActionDecNwTtl=DecIPTTL
	ActionExperimenterUnknown=ExperimenterAction MeterBandDrop=Band MeterBandDscpRemark=Band MeterBandExperimenter=Band`)

// fieldNames has our names for the samples' keys, where they differ by more than case and "_".
var fieldNames = pairs(`dp_desc=Datapath hw_desc=Hardware mfr_desc=Manufacturer serial_num=Serial sw_desc=Software
	buffer_id=Buffer max_len=MaxLength table_id=Table byte_count=Bytes packet_count=Packets flow_count=Flows
	mpls_ttl=TTL nw_ttl=TTL queue_id=Queue group_id=Group meter_id=Meter exp_type=Type generation_id=Generation
	hw_addr=MAC active_count=Active lookup_count=Lookups matched_count=Matched rx_crc_err=RxCRCErrors
	rx_frame_err=RxFrameErrors rx_over_err=RxOverErrors desc=Port curr=Current curr_speed=CurrentSpeed
	total_len=TotalLength flow_removed_mask=FlowRemoved packet_in_mask=PacketIn port_status_mask=PortStatus
	burst_size=Burst prec_level=Precedence n_buffers=Buffers n_tables=Tables miss_send_len=MissSendLength
	port_no=Port metadata_mask=Mask`)

// oxmNames lists the standard fields in order.
var oxmNames = strings.Fields(`in_port in_phy_port metadata eth_dst eth_src eth_type vlan_vid vlan_pcp ip_dscp ip_ecn
	ip_proto ipv4_src ipv4_dst tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst icmpv4_type icmpv4_code arp_op arp_spa
	arp_tpa arp_sha arp_tha ipv6_src ipv6_dst ipv6_flabel icmpv6_type icmpv6_code ipv6_nd_target ipv6_nd_sll ipv6_nd_tll
	mpls_label mpls_tc mpls_bos pbb_isid tunnel_id ipv6_exthdr`)

func unwrap(wrapped any) (class string, fields object) {
	for class, fields := range wrapped.(object) {
		return class, fields.(object)
	}
	return "", nil
}

// compare checks a decoded value against a sample's JSON, key by key.
func compare(t *testing.T, path string, want, got any) {
	v := reflect.ValueOf(got)
	switch want := want.(type) {
	case object:
		compareObject(t, path, want, got)
	case []any:
		if v.Len() != len(want) {
			t.Fatalf("%s has %d items, want %d", path, v.Len(), len(want))
		}
		for i := range want {
			compare(t, fmt.Sprint(path, "/", i), want[i], v.Index(i).Interface())
		}
	default:
		text := fmt.Sprint(got)
		if b, ok := got.([]byte); ok {
			text = base64.StdEncoding.EncodeToString(b)
		} else if v.CanUint() {
			text = fmt.Sprint(v.Uint())
		}
		if text != fmt.Sprint(want) {
			t.Errorf("%s is %s, want %v", path, text, want)
		}
	}
}

func compareObject(t *testing.T, path string, wrapped object, got any) {
	class, want := unwrap(wrapped)
	path += "/" + class
	switch got := got.(type) {
	case Match:
		compare(t, path, want["oxm_fields"], []Field(got))
	case Field:
		compareField(t, path, want, got)
	case TableProperty:
		compareProperty(t, path, want, got)
	case []byte:
		// One sample spells its frame out in headers, which are not OpenFlow's business.
		_, ethernet := unwrap(want["protocols"].([]any)[0])
		compare(t, path, ethernet["dst"], MAC(got))
	case Hello:
		_, element := unwrap(want["elements"].([]any)[0])
		var versions []uint
		for v := range uint(32) {
			if got.Bitmap[0]>>v&1 != 0 {
				versions = append(versions, v)
			}
		}
		compare(t, path, element["versions"], versions)
	case Error:
		compare(t, path, want["type"], got.Code>>16)
		if want["code"] == nil {
			compare(t, path, want["experimenter"], bigEndian(got.Data[:4]))
			want["code"], got.Data = want["exp_type"], got.Data[4:]
		}
		compare(t, path, want["code"], got.Code&0xffff)
		compare(t, path, want["data"], got.Data)
	default:
		compareStruct(t, path, class, want, reflect.ValueOf(got))
	}
}

func compareStruct(t *testing.T, path, class string, want object, got reflect.Value) {
	// Extensions are kept unread, apart from their number.
	if strings.HasPrefix(class, "NX") || strings.HasPrefix(class, "ONF") {
		compare(t, path, want["experimenter"], got.FieldByName("Experimenter").Interface())
		return
	}
	plain := strings.NewReplacer("OFP", "", "Action", "", "Instruction", "", "Stats", "").Replace
	name := got.Type().Name()
	if class == "OFPInstructionActions" {
		compare(t, path, want["type"], got.Interface().(Instruction).instructionType())
	} else if classNames[class[3:]] != name && !strings.EqualFold(plain(class), plain(name)) {
		t.Fatalf("%s was decoded as %s", path, name)
	}
	field := func(key string) reflect.Value {
		return got.FieldByNameFunc(func(name string) bool {
			return name == fieldNames[key] || key == "port_no" && name == "No" || strings.EqualFold(name, strings.ReplaceAll(key, "_", ""))
		})
	}
	for key, value := range want {
		_, list := value.([]any)
		switch f := field(key); {
		case key == "len", key == "length", key == "actions_len":
		case key == "type" && (name != "GroupMod" && name != "Band"):
		case key == "body" && list:
			compare(t, path, value, got.Field(1).Interface())
		case key == "body":
			compare(t, path, value, got.Interface())
		case key == "duration_sec":
			compare(t, path, value, uint64(field("duration").Interface().(time.Duration)/time.Second))
		case key == "duration_nsec":
			compare(t, path, value, uint64(field("duration").Interface().(time.Duration)%time.Second))
		case key == "flags" && !f.IsValid():
			compare(t, path, value == json.Number("1"), field("more").IsValid() && field("more").Bool())
		case !f.IsValid():
			t.Errorf("%s has no place for %s", path, key)
		default:
			compare(t, path+"/"+key, value, f.Interface())
		}
	}
}

func compareField(t *testing.T, path string, want object, got Field) {
	if i := slices.Index(oxmNames, want["field"].(string)); i >= 0 && got.ID != FieldInPort+FieldID(i) || i < 0 && got.ID.Size() != 0 {
		t.Errorf("%s is field %#x, want %s", path, got.ID, want["field"])
	}
	if got.ID>>7 == 0xffff {
		// The extension's number, and in this one two more bytes, come before the value.
		got.Value = got.Value[6:]
	}
	for key, b := range map[string][]byte{"value": got.Value, "mask": got.Mask} {
		var text any
		if addr, ok := netip.AddrFromSlice(b); b != nil {
			switch _, quoted := want[key].(string); {
			case quoted && ok:
				text = addr
			case quoted:
				text = net.HardwareAddr(b).String()
			default:
				text = new(big.Int).SetBytes(b)
			}
		}
		if fmt.Sprint(text) != fmt.Sprint(want[key]) {
			t.Errorf("%s: the %s of %s is %v, want %v", path, key, want["field"], text, want[key])
		}
	}
}

func compareProperty(t *testing.T, path string, want object, got TableProperty) {
	compare(t, path, want["type"], got.Type)
	compare(t, path, want["length"], 4+len(got.Data))
	if tables, ok := want["table_ids"]; ok {
		compare(t, path, tables, got.Data)
	}
	for _, key := range []string{"instruction_ids", "action_ids", "oxm_ids"} {
		ids, _ := want[key].([]any)
		for i, id := range ids {
			if _, header := unwrap(id); key == "oxm_ids" {
				compare(t, path, header["type"], oxmNames[got.Data[4*i+2]>>1])
			} else {
				compare(t, path, header["type"], bigEndian(got.Data[4*i:][:2]))
			}
		}
	}
}
