using System.Diagnostics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>
/// Delays the process's finalizers while agents train. TorchSharp passes a number to libtorch as a <c>Scalar</c> that nothing keeps
/// alive. If another thread starts a collection while the caller is off its core, the finalizer frees it under the call. Eight
/// threads stepping AdamW on two cores meet that within seconds.
/// <para>
/// So the finalizer thread is parked in a finalizer of ours. After each collection it is let through, once calls that were under
/// way have had time to return and no <see cref="Section"/> is open. Soon after the last use, it is left alone.
/// </para>
/// </summary>
internal static class FinalizerGate
{
    private static readonly TimeSpan Poll = TimeSpan.FromMilliseconds(10),
        Grace = TimeSpan.FromMilliseconds(50),
        Idle = TimeSpan.FromMilliseconds(250),
        Patience = TimeSpan.FromSeconds(5);

    private static readonly object Sync = new();
    private static long s_lastUse;
    private static int s_sections;
    private static bool s_isKept,
        s_isClosed;

    /// <summary>Gives any thread's calls the time to return, without waiting.</summary>
    public static void Keep()
    {
        lock (Sync)
        {
            s_lastUse = Stopwatch.GetTimestamp();
            if (!s_isKept)
                new Thread(Tend) { IsBackground = true, Name = "TorchAdmm finalizer gate" }.Start();
            s_isKept = true;
        }
    }

    /// <summary>No finalizer runs until the result is disposed. Sections must not nest, nor wait for other agents.</summary>
    public static Section Enter()
    {
        lock (Sync)
        {
            Keep();
            while (!s_isClosed && Monitor.Wait(Sync, Patience)) { }
            s_sections++;
            return default;
        }
    }

    private static void Tend()
    {
        var stop = Stop.Queue();
        while (stop is not null)
        {
            stop.Reached.Task.Wait(Patience);
            int collections = GC.CollectionCount(0);
            SetClosed(true);
            while (GC.CollectionCount(0) == collections && IsInUse())
                Thread.Sleep(Poll);

            // The next stop is queued first, since the collection that takes may condemn a number in use too.
            var next = IsInUse() ? Stop.Queue() : null;
            Thread.Sleep(Grace);
            SetClosed(false);
            stop.Released.SetResult();
            stop = next ?? (StaysKept() ? Stop.Queue() : null);
        }
    }

    private static void SetClosed(bool closed)
    {
        lock (Sync)
        {
            s_isClosed = closed;
            Monitor.PulseAll(Sync);
            while (!closed && s_sections > 0 && Monitor.Wait(Sync, Patience)) { }
        }
    }

    private static bool IsInUse()
    {
        lock (Sync)
            return s_sections > 0 || Stopwatch.GetElapsedTime(s_lastUse) < Idle;
    }

    private static bool StaysKept()
    {
        lock (Sync)
            return s_isKept = IsInUse();
    }

    public readonly struct Section : IDisposable
    {
        public void Dispose()
        {
            lock (Sync)
            {
                if (--s_sections == 0 && !s_isClosed)
                    Monitor.PulseAll(Sync);
            }
        }
    }

    /// <summary>A place in the finalizer queue at which its thread waits.</summary>
    private sealed class Stop
    {
        public TaskCompletionSource Reached { get; } = new();

        public TaskCompletionSource Released { get; } = new();

        public static Stop Queue()
        {
            var stop = new Stop();
            Abandon(stop);
            GC.Collect(1);
            return stop;
        }

        [MethodImpl(MethodImplOptions.NoInlining)]
        private static void Abandon(Stop stop) => _ = new Garbage(stop);

        private sealed class Garbage(Stop stop)
        {
            ~Garbage()
            {
                stop.Reached.SetResult();
                stop.Released.Task.Wait();
            }
        }
    }
}
