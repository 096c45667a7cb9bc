package proxy

import (
	"context"

	"hwagent/internal/sshconfig"
)

// A Forecast is what Connect would do.
type Forecast struct {
	Way Way
	// KnownAt is the line of known_hosts that has chosen the way, if one has.
	KnownAt *sshconfig.Place
	Node    string // as Teleport is asked for it
}

// Foresee makes Connect's decisions for an ssh with this command line. It connects to nothing.
func Foresee(ctx context.Context, r Request, folder sshconfig.Folder, call sshconfig.Call) Forecast {
	c := &connection{Request: r, folder: folder, call: call}
	_ = c.askSSH(ctx, call.WithoutLookUps())
	var f Forecast
	f.Way, f.KnownAt = c.chooseWay(ctx)
	f.Node, _ = c.node()
	return f
}
