% Push a pattern and apply a channel estimate on a 16 x 16 surface. No pause() is needed:
% each request returns once the board has confirmed it, and raises an error if it has not.

pattern = zeros(16, 16);  % States count from 0. Row 1 is the top, seen from the front.
pattern(:, 1:8) = 1;
risctl_request(struct('command', 'push', 'states', pattern));
disp('left half on: take a reading now');

risctl_request(struct('command', 'resume'));
H = exp(1i * (0.2 * (0:15).' + 0.7 * (0:15)));  % Your estimate goes here, as rows by columns.
h = reshape(H.', 1, []);                        % Row by row. H(:) would run column by column.
reply = risctl_request(struct('command', 'apply', 'h0', [1 0], 're', real(h), 'im', imag(h)));
fprintf('predicted %.1f dB: take a reading now\n', 10 * log10(reply.power));
disp(reshape(reply.states, 16, 16).');
