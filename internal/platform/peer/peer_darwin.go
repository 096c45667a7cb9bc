package peer

import (
	"encoding/binary"
	"strings"

	"golang.org/x/sys/unix"
)

func socketCredentials(fd int) (pid, uid int, err error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	pid, err = unix.GetsockoptInt(fd, unix.SOL_LOCAL, unix.LOCAL_PEERPID)
	return pid, int(cred.Uid), err
}

// startupInfo returns the executable, arguments and environment that a process was started with. The
// layout of kern.procargs2 is argc, the executable's path, padding, the arguments and then the
// environment.
func startupInfo(pid int) (exe string, args, env []string) {
	raw, err := unix.SysctlRaw("kern.procargs2", pid)
	if err != nil || len(raw) <= 4 {
		return "", nil, nil
	}
	exe, rest, _ := strings.Cut(string(raw[4:]), "\x00")
	all := strings.Split(strings.TrimLeft(rest, "\x00"), "\x00")
	n := min(len(all), int(binary.NativeEndian.Uint32(raw)))
	return exe, all[:n], all[n:]
}

func namesAndArgs(pid int) (names, args []string) {
	exe, args, _ := startupInfo(pid)
	if exe != "" {
		names = append(names, exe)
	}
	if info, err := unix.SysctlKinfoProc("kern.proc.pid", pid); err == nil {
		names = append(names, unix.ByteSliceToString(info.Proc.P_comm[:]))
	}
	return names, args
}

// Environ returns the environment that a process of this user started with.
func Environ(pid int) []string {
	_, _, env := startupInfo(pid)
	return env
}

// JobOf returns a process's job control state. It reports false if the process has exited, even if it is
// still a zombie.
func JobOf(pid int) (Job, bool) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	session, sessionErr := unix.Getsid(pid)
	if pid == 0 || err != nil || sessionErr != nil {
		return Job{}, false
	}
	const stopped, zombie = 4, 5 // SSTOP, SZOMB
	job := Job{
		Parent:     int(info.Eproc.Ppid),
		Group:      int(info.Eproc.Pgid),
		Session:    session,
		Terminal:   uint64(max(info.Eproc.Tdev, 0)), // Tdev is -1 if there is no terminal.
		Foreground: int(info.Eproc.Tpgid),
		Stopped:    info.Proc.P_stat == stopped,
	}
	return job, info.Proc.P_stat != zombie
}

func allPIDs() (pids []int) {
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	for i := range all {
		pids = append(pids, int(all[i].Proc.P_pid))
	}
	return pids
}

func startTime(pid int) int64 {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return 0
	}
	return info.Proc.P_starttime.Nano()
}
