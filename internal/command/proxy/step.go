package proxy

import "hwagent/internal/route/progress"

// step returns the step of the connection at which tsh failed.
func (f failure) step() progress.Step {
	switch f {
	case wantsPIN:
		return progress.Agent
	case loginRefused:
		return progress.Login
	case noNode, ambiguousNode:
		return progress.Node
	default:
		return progress.Dial
	}
}
