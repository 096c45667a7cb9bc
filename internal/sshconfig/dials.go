package sshconfig

import (
	"cmp"
	"runtime"
	"slices"
	"strings"

	"hwagent/internal/platform/peer"
)

// A dial is a running `tsh proxy ssh`. It shows where an ssh is going that does not say so itself.
type dial struct {
	pid, parent int // the parent is 0 where the system does not tell
	proxy       string
}

func runningDials() (dials []dial) {
	for _, p := range peer.All() {
		if d, ok := dialOf(p); ok {
			dials = append(dials, d)
		}
	}
	return dials
}

func dialOf(p peer.Process) (dial, bool) {
	if !p.Is("tsh") || !strings.Contains(strings.Join(p.Args, " "), " proxy ssh ") {
		return dial{}, false
	}
	job, isRunning := peer.JobOf(p.PID)
	if !isRunning && runtime.GOOS != "windows" {
		// It has just ended. With no parent to go by, it would pass for every caller's.
		return dial{}, false
	}
	if peer.Described(job.Parent).Is("hwagent") {
		job, _ = peer.JobOf(job.Parent)
	}
	proxy, _, _ := strings.Cut(FlagValue(p.Args, "--proxy"), ":")
	return dial{p.PID, job.Parent, proxy}, true
}

// FlagValue returns the value of a long flag among the words of a command, or "".
func FlagValue(words []string, flag string) string {
	for i, word := range words {
		if value, ok := strings.CutPrefix(word, flag+"="); ok {
			return value
		}
		if word == flag && i+1 < len(words) {
			return words[i+1]
		}
	}
	return ""
}

// IsDiverted reports whether only our block has led the caller to us: it has our
// ProxyCommand, but that has taken the person's own way instead of Teleport's.
func (c Caller) IsDiverted() bool {
	isOurs := func(d dial) bool { return d.parent == c.pid || d.parent == 0 }
	return c.hasOurProxy && !slices.ContainsFunc(runningDials(), isOurs)
}

// LikelyProxies returns the hosts of the proxies that the caller may be going through, the
// likeliest first: that of its own tsh, and then those of the newest. A relay hides whose tsh is whose.
func (c Caller) LikelyProxies() (proxies []string) {
	dials := runningDials()
	slices.SortFunc(dials, func(a, b dial) int { return cmp.Compare(b.pid, a.pid) })
	for _, d := range dials {
		if d.parent == c.pid {
			return []string{d.proxy}
		}
		proxies = append(proxies, d.proxy)
	}
	return proxies
}
