package datapath

import (
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// serve carries out a request, or returns the openflow.Code that refuses it.
func (s *Switch) serve(c *conn, xid openflow.XID, request openflow.Message) (err error) {
	var reply openflow.Message
	switch m := request.(type) {
	case openflow.Hello, openflow.EchoReply:
	case openflow.Error:
		s.complain("a controller reported an error", m.Code)
	case openflow.EchoRequest:
		reply = openflow.EchoReply(m)
	case openflow.FeaturesRequest:
		reply = openflow.FeaturesReply{
			DatapathID: inband.DatapathID(s.config.Address), Tables: 1,
			Capabilities: openflow.CapFlowStats | openflow.CapTableStats | openflow.CapPortStats,
		}
	case openflow.BarrierRequest:
		s.settling.barrier()
		reply = openflow.BarrierReply{}
	case openflow.RoleRequest:
		reply, err = s.changeRole(c, m)
	case openflow.GetConfigRequest:
		reply = openflow.GetConfigReply(c.config)
	case openflow.SetConfig:
		if m.Flags != 0 {
			return openflow.ConfigBadFlags
		}
		c.config = openflow.Config(m)
	case openflow.GetAsyncRequest:
		reply = openflow.GetAsyncReply(c.async)
	case openflow.SetAsync:
		c.async = openflow.Async(m)
	case openflow.Experimenter:
		return unknownExtension(m.Experimenter)
	case openflow.FlowMod, openflow.PacketOut, openflow.PortMod, openflow.TableMod, openflow.GroupMod, openflow.MeterMod:
		if c.role == openflow.RoleSlave {
			return openflow.IsSlave
		}
		return s.modify(request)
	default:
		parts, err := s.report(c, request)
		if err == nil {
			s.out.Sent = append(s.out.Sent, Sent{Conn: c.id, XID: xid, Messages: parts})
		}
		return err
	}
	if reply != nil {
		s.send(c, xid, reply)
	}
	return err
}

func unknownExtension(experimenter uint32) error {
	if experimenter == inband.Experimenter {
		return openflow.BadExperimenterType
	}
	return openflow.BadExperimenter
}

// modify carries out a request that a slave may not make. There are no groups or
// meters, so deleting them, as controllers do when they start, has nothing to fail at.
func (s *Switch) modify(request openflow.Message) error {
	switch m := request.(type) {
	case openflow.FlowMod:
		return s.modifyFlows(m)
	case openflow.PacketOut:
		return s.packetOut(m)
	case openflow.PortMod:
		return s.modifyPort(m)
	case openflow.TableMod:
		const deprecatedBits = 0b11
		if !ourTable(m.Table) {
			return openflow.TableModBadTable
		} else if m.Config&^deprecatedBits != 0 {
			return openflow.TableModBadConfig
		}
	case openflow.GroupMod:
		return refusal(m.Command, openflow.GroupOutOfGroups, openflow.GroupUnknown, openflow.GroupBadCommand)
	case openflow.MeterMod:
		return refusal(m.Command, openflow.MeterOutOfMeters, openflow.MeterUnknown, openflow.MeterBadCommand)
	}
	return nil
}

// refusal picks the answer to a command on a table that has no room.
func refusal(command openflow.Command, full, unknown, badCommand openflow.Code) error {
	switch command {
	case openflow.Add:
		return full
	case openflow.Modify:
		return unknown
	case openflow.Delete:
		return nil
	}
	return badCommand
}

func ourTable(id openflow.TableID) bool { return id == 0 || id == openflow.TableAll }
