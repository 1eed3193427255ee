using System.Diagnostics;
using System.Runtime.ExceptionServices;

namespace TorchAdmm;

/// <summary>A parallel loop on threads of its own that, unlike <see cref="Parallel"/>, allocates nothing a call.</summary>
internal sealed class WorkerTeam : IDisposable
{
    private static readonly TimeSpan Alertness = TimeSpan.FromMicroseconds(100);

    private readonly Thread[] _helpers;
    private readonly bool _hasProcessors;
    private readonly SemaphoreSlim _started = new(0);
    private readonly SemaphoreSlim _finished = new(0);
    private readonly Lock _gate = new();
    private Action<int>? _body;
    private int _count;
    private int _next;
    private (int Index, Exception Error)? _failure;

    public WorkerTeam(int threads, Action? prepareThread = null)
    {
        _helpers = new Thread[threads - 1];
        _hasProcessors = threads <= Environment.ProcessorCount;
        foreach (ref var helper in _helpers.AsSpan())
        {
            helper = new Thread(() => Help(prepareThread)) { IsBackground = true, Name = "TorchAdmm worker" };
            helper.Start();
        }
    }

    public int Threads => _helpers.Length + 1;

    /// <summary>Runs the body for every index. Of several failures the lowest index's is thrown, whatever the timing.</summary>
    public void For(int count, Action<int> body)
    {
        int helpers = Math.Min(_helpers.Length, count - 1);
        if (helpers <= 0)
        {
            for (int i = 0; i < count; i++)
                body(i);
            return;
        }

        _body = body;
        _count = count;
        _next = -1;
        _failure = null;
        _started.Release(helpers);
        Work();
        for (int i = 0; i < helpers; i++)
            Await(_finished);
        if (_failure is { } failure)
            ExceptionDispatchInfo.Throw(failure.Error);
    }

    public void Dispose()
    {
        _body = null;
        if (_helpers.Length > 0)
            _started.Release(_helpers.Length);
        foreach (var helper in _helpers)
            helper.Join();
        _started.Dispose();
        _finished.Dispose();
    }

    // Waking a thread can take a tenth of a small model's round, so one with a processor to itself first stays awake a little.
    private void Await(SemaphoreSlim signal)
    {
        long start = Stopwatch.GetTimestamp();
        while (_hasProcessors && signal.CurrentCount == 0 && Stopwatch.GetElapsedTime(start) < Alertness)
            Thread.SpinWait(8);
        signal.Wait();
    }

    private void Help(Action? prepareThread)
    {
        prepareThread?.Invoke();
        for (_started.Wait(); _body is not null; Await(_started))
        {
            Work();
            _finished.Release();
        }
    }

    private void Work()
    {
        for (int i = Interlocked.Increment(ref _next); i < _count; i = Interlocked.Increment(ref _next))
        {
            try
            {
                _body!(i);
            }
            catch (Exception error)
            {
                lock (_gate)
                {
                    if (_failure is null || i < _failure.Value.Index)
                        _failure = (i, error);
                }
            }
        }
    }
}
