//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// An idleAgent is an agent that gets no requests while it is measured.
type idleAgent struct {
	*testbed.Bed
	name    string
	key     testbed.Slot
	pid     int
	wakeUps int
	cpu     time.Duration
}

// idle measures the resource use of several idle agents at the same time, each after one login.
func idle(script *testbed.Script) {
	const settle, watched = 20 * time.Second, 2 * time.Minute
	b, key := newBed(script, virtualkey.Realistic)
	idleAgents := []*idleAgent{
		{Bed: b, name: "ssh-agent", key: key, pid: b.OpenSSHAgent(b.Path("openssh.sock")).Process.Pid},
		newIdleAgent(script, "hwagent, one cluster", 0, 10, false),
		newIdleAgent(script, "hwagent, 200 leaves, a 5,000-line config", 200, 5000, false),
		newIdleAgent(script, "hwagent, one cluster, PIN cached", 0, 10, true),
	}
	time.Sleep(settle)
	for _, s := range idleAgents {
		s.key.Card.Log()
		s.wakeUps, s.cpu = s.usage()
	}
	time.Sleep(watched)
	w := table("Idle (targets without a PIN: 60 wake-ups a minute, 20 MB, a new cluster in 200 ms)",
		"agent\twake-ups a minute\tCPU\tresident\tcard commands\ta new cluster")
	for i, s := range idleAgents {
		wakeUps, cpu := s.usage()
		fmt.Fprintf(w, "%s\t%.0f\t%.4f%%\t%.1f MB\t%d\t", s.name, float64(wakeUps-s.wakeUps)/watched.Minutes(),
			100*(cpu-s.cpu).Seconds()/watched.Seconds(), float64(s.ProcStatus(s.pid, "VmRSS"))*1024/1e6, len(s.key.Card.Log()))
		if i > 0 {
			fmt.Fprintf(w, "%.0f ms", s.timeNewClusters().median())
		}
		fmt.Fprintln(w)
	}
	w.Flush()
}

func newIdleAgent(script *testbed.Script, name string, leaves, configLines int, cachesPIN bool) *idleAgent {
	b, key := newBed(script, virtualkey.Realistic)
	var names []string
	for i := range leaves {
		names = append(names, fmt.Sprint("leaf", i))
	}
	cluster := b.StartTeleport(key, testbed.Login{TTL: ttl}, names...)
	node := cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	config := writeUserFiles(b, configLines, 20_000)
	b.Run("hwagent", "ssh-config", "--install")
	pid := b.Serve().Process.Pid
	b.Run("ssh", "-F", config, node.Name, "true")
	if !cachesPIN {
		b.Run("hwagent", "lock")
	}
	return &idleAgent{Bed: b, name: name, key: key, pid: pid}
}

// usage returns how often the agent's threads have gone to sleep, and how long they have run, in total.
func (s *idleAgent) usage() (wakeUps int, cpu time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", s.pid))
	for _, thread := range threads {
		status, err := os.ReadFile(thread + "/status")
		s.Check(err)
		n, err := strconv.Atoi(string(regexp.MustCompile(`\nvoluntary_ctxt_switches:\s*(\d+)`).FindSubmatch(status)[1]))
		s.Check(err)
		stat, err := os.ReadFile(thread + "/schedstat")
		s.Check(err)
		running, err := time.ParseDuration(strings.Fields(string(stat))[0] + "ns")
		s.Check(err)
		wakeUps += n
		cpu += running
	}
	return wakeUps, cpu
}

// timeNewClusters measures how long it takes after a login until the SSH configuration has its cluster.
func (s *idleAgent) timeNewClusters() (times samples) {
	for i := range 9 {
		time.Sleep(500 * time.Millisecond)
		name := fmt.Sprint("new", i)
		s.Login(s.key, testbed.Login{Proxy: "proxy." + name, Cluster: name, TTL: ttl})
		times = append(times, measure(1, func() { awaitHostPattern(s.Bed, "*."+name) })...)
	}
	slices.Sort(times)
	return times
}
