//go:build linux

package main

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"time"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// A site is a cluster with nodes, and a user who is logged in to it.
type site struct {
	*testbed.Bed
	key   testbed.Slot
	login testbed.Login
	nodes []string
}

func newSite(script *testbed.Script, timings virtualkey.Timings, hosts int, roundTrip time.Duration) *site {
	b, key := newBed(script, timings)
	cluster := b.StartTeleport(key, testbed.Login{TTL: ttl})
	cluster.SetRoundTrip(roundTrip)
	s := &site{Bed: b, key: key, login: cluster.Login("", 0)}
	for i := range hosts {
		s.nodes = append(s.nodes, cluster.Node("", fmt.Sprint("node", i), 3022).Name)
	}
	b.Write(s.config(), []byte("IdentityFile none\nUserKnownHostsFile /dev/null\nKexAlgorithms curve25519-sha256\n"))
	b.Run("hwagent", "ssh-config", "--install")
	return s
}

func (s *site) config() string { return s.Path("home/.ssh/config") }

// trial returns a trial that logs in to all nodes at once.
func (s *site) trial(name, config string) *trial {
	return &trial{name: name, key: s.key, run: timed(func() {
		var all []*testbed.Process
		for _, node := range s.nodes {
			all = append(all, s.Start(s.Command("ssh", "-F", config, node, "true")))
		}
		for _, p := range all {
			if p.Status() != 0 {
				s.Fatal(p.Output.String())
			}
		}
	})}
}

// withTeleportsAgent returns a trial in which Teleport's agent makes all signatures, as it does for `tsh
// ssh`. That agent has no socket for ssh, so the benchmark serves one with Teleport's client library.
func (s *site) withTeleportsAgent() *trial {
	teleport.start(s.Bed, s.key)
	keyring := agent.NewKeyring()
	s.Check(keyring.Add(agent.AddedKey{PrivateKey: s.Tsh(s.key, ttl), Certificate: s.login.Certificate}))
	l, err := net.Listen("unix", s.Path("bridge.sock"))
	s.Check(err)
	s.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_ = agent.ServeAgent(keyring, conn)
			conn.Close()
		}
	}()
	return s.trial(teleport.name, writeTshOnlyConfig(s.Bed, s.Path("bridge.sock")))
}

// logins times whole logins: ssh, hwagent proxy, the stand-in tsh, its proxy and sshd.
func logins(script *testbed.Script) {
	w := table("A whole login after a pause, on the modelled card",
		"round trip\tTeleport's agent\thwagent\tratio\tof that, in the agent\tin round trips\tin the programs")
	roundTrips := []time.Duration{0, 20 * time.Millisecond, 80 * time.Millisecond}
	var teleportTrials, hwagentTrials []*trial
	var agents []*testbed.Process
	for _, roundTrip := range roundTrips {
		teleportTrials = append(teleportTrials, newSite(script, virtualkey.Realistic, 1, roundTrip).withTeleportsAgent())
		s := newSite(script, virtualkey.Realistic, 1, roundTrip)
		agents = append(agents, s.Serve())
		hwagentTrials = append(hwagentTrials, s.trial("hwagent", s.config()))
	}
	afterPauses(9, slices.Concat(teleportTrials, hwagentTrials))
	programs := hwagentTrials[0].times.median() - timeInAgent(agents[0])
	for i, roundTrip := range roundTrips {
		total, inAgent := hwagentTrials[i].times.median(), timeInAgent(agents[i])
		fmt.Fprintf(w, "%v\t%.0f ms\t%.0f ms\t%.2f\t%.0f ms\t%.0f ms\t%.0f ms\n", roundTrip,
			teleportTrials[i].times.median(), total, total/teleportTrials[i].times.median(), inAgent, total-inAgent-programs, programs)
	}
	w.Flush()
}

// timeInAgent returns the median time that a login's four requests take together, in milliseconds,
// according to the agent's log.
func timeInAgent(p *testbed.Process) float64 {
	var logins samples
	durations := regexp.MustCompile(`outcome=signed duration=(\S+) for="(?:SSH|tsh proxy)`).FindAllStringSubmatch(p.Output.String(), -1)
	for requests := range slices.Chunk(durations, 4) {
		var sum time.Duration
		for _, match := range requests {
			d, _ := time.ParseDuration(match[1])
			sum += d
		}
		logins = append(logins, sum)
	}
	slices.Sort(logins)
	return logins.median()
}

// forks times 20 logins at once, as Ansible starts them.
func forks(script *testbed.Script) {
	const hosts = 20
	var trials []*trial
	for _, timings := range []virtualkey.Timings{virtualkey.Realistic, {}} {
		s := newSite(script, timings, hosts, 0)
		s.Serve()
		trials = append(trials, s.trial("", s.config()))
	}
	afterPauses(5, trials)
	// Two signatures for TLS handshakes, and one for SSH.
	lowerBound := samples{3 * hosts * (virtualkey.Realistic.Sign + virtualkey.Realistic.Command)}.median()
	w := table("20 whole logins at once, after a pause",
		"modelled card\tcard commands\ta card that takes no time\tthe signatures alone")
	fmt.Fprintf(w, "%.0f ms\t%d\t%.0f ms\t%.0f ms\n",
		trials[0].times.median(), medianCount(trials[0].commands), trials[1].times.median(), lowerBound)
	w.Flush()
}
