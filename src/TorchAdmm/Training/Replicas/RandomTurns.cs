namespace TorchAdmm;

/// <summary>
/// Seeds torch's generator for one of an agent's activities. Agents then take turns, so it is left out once the first few trials
/// have shown that nothing is drawn.
/// </summary>
internal sealed class RandomTurns(int seed, int rank, int use, int trials)
{
    private int _trialsLeft = trials;
    private bool _draws;

    /// <summary>The turn lasts until the result is disposed.</summary>
    public IDisposable? Take(int round) =>
        _draws ? SeededRandomness.For(seed, rank, round, use)
        : _trialsLeft > 0 ? new Trial(this, SeededRandomness.For(seed, rank, round, use))
        : null;

    private sealed class Trial(RandomTurns owner, SeededRandomness turn) : IDisposable
    {
        private readonly byte[] _before = SeededRandomness.State();

        public void Dispose()
        {
            owner._draws = !_before.AsSpan().SequenceEqual(SeededRandomness.State());
            owner._trialsLeft--;
            turn.Dispose();
        }
    }
}
