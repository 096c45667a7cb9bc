// Package progress names the steps of an ssh connection, and lets `hwagent proxy` tell
// `hwagent doctor --connect` which one it has reached. That spares doctor from interpreting error messages.
package progress

import "os"

// A Step is one part of a connection. The names are stable.
type Step string

// These are the steps of a connection.
const (
	Config      Step = "config"
	Route       Step = "route"
	Agent       Step = "agent"
	Card        Step = "card"
	Login       Step = "login"
	Proxy       Step = "proxy"
	Node        Step = "node"
	Certificate Step = "certificate"
	LoginName   Step = "login-name"
	Session     Step = "session"
)

// Dial stands for Proxy or Node. tsh does both in one run, and does not always say which has failed.
const Dial Step = "dial"

// Steps has all steps, in order.
var Steps = []Step{Config, Route, Agent, Card, Login, Proxy, Node, Certificate, LoginName, Session}

// Variable names the file in which the current step is kept. Only doctor sets it.
const Variable = "HWAGENT_PROGRESS_FILE"

// Note records the step that is to blame if the connection fails now. It does nothing unless
// doctor is waiting for the result, and it never creates the file.
func Note(step Step) {
	path := os.Getenv(Variable)
	if path == "" {
		return
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return
	}
	defer f.Close()
	_, _ = f.WriteString(string(step))
}
