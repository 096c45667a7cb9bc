package peer

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func socketCredentials(fd int) (pid, uid int, err error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	return int(cred.Pid), int(cred.Uid), nil
}

func namesAndArgs(pid int) (names, args []string) {
	if exe, err := os.Readlink(procPath(pid, "exe")); err == nil {
		names = append(names, strings.TrimSuffix(exe, " (deleted)"))
	}
	if comm := readProcFile(pid, "comm"); comm != "" {
		names = append(names, strings.TrimSuffix(comm, "\n"))
	}
	if cmdline := readProcFile(pid, "cmdline"); cmdline != "" {
		args = strings.Split(strings.TrimRight(cmdline, "\x00"), "\x00")
	}
	return names, args
}

// Environ returns the environment that a process of this user started with.
func Environ(pid int) []string {
	if pid == os.Getpid() { // A hardened process may not read its own environ file.
		return os.Environ()
	}
	return strings.Split(readProcFile(pid, "environ"), "\x00")
}

func readProcFile(pid int, name string) string {
	f, err := os.Open(procPath(pid, name))
	if err != nil {
		return ""
	}
	defer f.Close()
	content, _ := io.ReadAll(io.LimitReader(f, 64<<10))
	return string(content)
}

func allPIDs() (pids []int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// JobOf returns a process's job control state. It reports false if the process has exited, even if it is
// still a zombie.
func JobOf(pid int) (j Job, ok bool) {
	stat, state := readProcFile(pid, "stat"), ""
	afterName := stat[strings.LastIndexByte(stat, ')')+1:]
	_, err := fmt.Sscan(afterName, &state, &j.Parent, &j.Group, &j.Session, &j.Terminal, &j.Foreground)
	j.Stopped = state == "T"
	return j, err == nil && state != "Z"
}

func startTime(pid int) int64 {
	const starttime = 19 // the field's index, counted from the state field
	stat := readProcFile(pid, "stat")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= starttime {
		return 0
	}
	ticks, _ := strconv.ParseInt(fields[starttime], 10, 64)
	return ticks
}
