namespace TorchAdmm;

/// <summary>A zeroed vector at a fixed address that starts on a cache line, and has one more to spare after its end.</summary>
internal sealed unsafe class AlignedVector<T>
    where T : unmanaged
{
    private const int CacheLine = 64;
    private const int Page = 4096;
    private static int s_created;

    private readonly T[] _pinned;
    private readonly int _start;

    public AlignedVector(int length)
    {
        // Vectors that start at the same place in a page compete for one set of the L1 cache, and a sweep reads fifteen at once.
        int span = length >= Page ? Page : CacheLine;
        int wanted = (int)((uint)Interlocked.Increment(ref s_created) * 5 * CacheLine % span);
        _pinned = GC.AllocateArray<T>(length + (span + CacheLine) / sizeof(T), pinned: true);
        fixed (T* first = _pinned)
        {
            _start = (int)((nuint)(wanted - (nint)first) % (nuint)span) / sizeof(T);
            Pointer = first + _start;
        }

        Length = length;
        HugePages.Advise(Pointer, (long)length * sizeof(T));
    }

    public int Length { get; }

    public T* Pointer { get; }

    public Span<T> Span => _pinned.AsSpan(_start, Length);

    public static implicit operator Span<T>(AlignedVector<T> vector) => vector.Span;

    public static implicit operator ReadOnlySpan<T>(AlignedVector<T> vector) => vector.Span;
}
